//! A host with a global IPv6 address reaches out, is shielded, and opens a pinhole by PCP.

use std::net::{IpAddr, SocketAddr};

use anyhow::{Context, Result};

use super::Demo;
use crate::lab::{CLIENT6, REMOTE6};

const SERVICE: SocketAddr = SocketAddr::new(IpAddr::V6(CLIENT6), 8000);
const SERVER: SocketAddr = SocketAddr::new(IpAddr::V6(REMOTE6), 80);

pub(super) fn play(demo: &mut Demo) -> Result<()> {
    demo.step("client connects to remote, from its own address")?;
    demo.connect_out(SERVER, SERVER, CLIENT6.into())?;
    demo.step(format_args!("client listens on {SERVICE}, but the firewall keeps remote out"))?;
    let service = demo.lab.host("client").listen(SERVICE)?;
    demo.knock(SERVICE)?;
    demo.step("client asks for a pinhole")?;
    let map = format!("map -6 tcp {}", SERVICE.port());
    let granted = demo.pcp(&map)?;
    let (_, nonce) = granted.split_once("nonce ").context("the answer has no nonce")?;
    demo.show_mappings(SERVICE, SERVICE)?;
    demo.step("remote connects")?;
    demo.connect(SERVICE, &service, REMOTE6.into())?;
    demo.step("XDP carried the traffic")?;
    demo.show_counters("forwarded")?;
    demo.step("client closes the pinhole")?;
    demo.pcp(&format!("{map} --delete --nonce {nonce}"))?;
    demo.show_mappings_gone()?;
    demo.step("remote is shut out again")?;
    demo.knock(SERVICE)
}
