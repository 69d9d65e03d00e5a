//! UPnP opens a port on every NAT between `client` and `remote`.

use std::net::{IpAddr, SocketAddr};

use anyhow::{Result, ensure};

use super::Demo;
use crate::lab::{CLIENT, ControlPoint, PUBLIC, PortMapping, REMOTE};

const SERVICE: SocketAddr = SocketAddr::new(IpAddr::V4(CLIENT), 8000);
const DOOR: SocketAddr = SocketAddr::new(IpAddr::V4(PUBLIC), 8080);

pub(super) fn play(demo: &mut Demo) -> Result<()> {
    demo.step(format_args!("client listens on {SERVICE}, but remote cannot reach it"))?;
    let service = demo.lab.host("client").listen(SERVICE)?;
    demo.knock(DOOR)?;
    demo.step("client finds its gateway by UPnP")?;
    let upnp = discover(demo)?;
    demo.step("client asks for a port")?;
    add_mapping(demo, &upnp)?;
    demo.step("Each gateway holds a mapping")?;
    demo.show_mappings(SERVICE, DOOR)?;
    demo.step("remote connects")?;
    demo.connect(DOOR, &service, REMOTE.into())?;
    demo.step("XDP carried the traffic")?;
    demo.show_counters("translated")?;
    demo.step("client gives the port back")?;
    delete_mapping(demo, &upnp)?;
    demo.step("remote is shut out again")?;
    demo.knock(DOOR)
}

fn discover(demo: &mut Demo) -> Result<ControlPoint> {
    demo.lab.gateway("home").wait_for_public_address(PUBLIC)?;
    let upnp = ControlPoint::discover(demo.lab.host("client"), CLIENT)?;
    demo.say(format_args!("SSDP search: {}", upnp.location))?;
    let answer = upnp.call("GetExternalIPAddress", &[])?;
    let address = answer.text("NewExternalIPAddress")?;
    ensure!(address == PUBLIC.to_string(), "the gateway reported {address}, not {PUBLIC}");
    demo.say(format_args!("GetExternalIPAddress: {address}"))?;
    Ok(upnp)
}

fn add_mapping(demo: &mut Demo, upnp: &ControlPoint) -> Result<()> {
    upnp.add(&PortMapping {
        description: "portgate demo",
        ..PortMapping::new("TCP", DOOR.port(), SERVICE.port())
    })?;
    demo.say(format_args!("AddPortMapping, TCP port {} to {SERVICE}: granted", DOOR.port()))
}

fn delete_mapping(demo: &mut Demo, upnp: &ControlPoint) -> Result<()> {
    let port = DOOR.port().to_string();
    upnp.call(
        "DeletePortMapping",
        &[("NewRemoteHost", ""), ("NewExternalPort", &port), ("NewProtocol", "TCP")],
    )?;
    demo.say("DeletePortMapping: done")?;
    demo.show_mappings_gone()
}
