//! A client asks by PCP, and the gateway opens the port on a router that serves UPnP alone.

use std::net::{IpAddr, SocketAddr};

use anyhow::{Result, ensure};

use super::Demo;
use crate::lab::{CLIENT, PUBLIC, REMOTE};

const SERVICE: SocketAddr = SocketAddr::new(IpAddr::V4(CLIENT), 8000);
const DOOR: SocketAddr = SocketAddr::new(IpAddr::V4(PUBLIC), 8080);
/// The deletion must have the nonce of the request.
const NONCE: &str = "00112233445566778899aabb";

pub(super) fn play(demo: &mut Demo) -> Result<()> {
    demo.step(format_args!("client listens on {SERVICE}, but remote cannot reach it"))?;
    let service = demo.lab.host("client").listen(SERVICE)?;
    demo.knock(DOOR)?;
    demo.step("home finds that the router above serves UPnP alone")?;
    demo.portgate("home", "probe")?;
    let home = demo.lab.gateway("home");
    home.wait_for_public_address(PUBLIC)?;
    ensure!(home.status()?["upstream"]["protocol"] == "upnp", "home does not relay by UPnP");
    demo.step("client asks home for a port, by PCP")?;
    let map = format!("map tcp {} --nonce {NONCE}", SERVICE.port());
    demo.pcp(&format!("{map} --external-port {}", DOOR.port()))?;
    demo.step("home has asked the router for it, by UPnP")?;
    demo.show_mappings(SERVICE, DOOR)?;
    demo.step("remote connects")?;
    demo.connect(DOOR, &service, REMOTE.into())?;
    demo.step("client gives the port back")?;
    demo.pcp(&format!("{map} --delete"))?;
    demo.show_mappings_gone()?;
    demo.step("remote is shut out again")?;
    demo.knock(DOOR)
}
