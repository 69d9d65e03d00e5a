//! An IPv6-only host learns the prefix, reaches an IPv4-only one, and opens an IPv4 port, all by PCP.

use std::net::{IpAddr, SocketAddr};

use anyhow::{Context, Result, ensure};

use super::Demo;
use crate::lab::{CLIENT6, PUBLIC, REMOTE, embedded};

const SERVICE: SocketAddr = SocketAddr::new(IpAddr::V6(CLIENT6), 8000);
const DOOR: SocketAddr = SocketAddr::new(IpAddr::V4(PUBLIC), 8080);

pub(super) fn play(demo: &mut Demo) -> Result<()> {
    demo.lab.gateway("home").wait_for_public_address(PUBLIC)?;
    demo.step("client, which has IPv6 alone, learns the NAT64's prefix")?;
    let told = demo.pcp("announce -6 --prefix64")?;
    ensure!(told.ends_with(" 64:ff9b::/96"), "the gateway did not tell the well-known prefix");
    demo.step("client connects to remote, which has IPv4 alone")?;
    demo.connect_out((embedded(REMOTE), 80).into(), (REMOTE, 80).into(), PUBLIC.into())?;
    demo.step(format_args!("client listens on {SERVICE}, but remote cannot reach it"))?;
    let service = demo.lab.host("client").listen(SERVICE)?;
    demo.knock(DOOR)?;
    demo.step("client asks for an IPv4 port")?;
    let map = format!("map -6 tcp {}", SERVICE.port());
    let granted = demo.pcp(&format!("{map} --external-port {}", DOOR.port()))?;
    let (_, nonce) = granted.split_once("nonce ").context("the answer has no nonce")?;
    demo.show_mappings(SERVICE, DOOR)?;
    demo.step("remote connects")?;
    demo.connect(DOOR, &service, embedded(REMOTE).into())?;
    demo.step("XDP carried the traffic")?;
    demo.show_counters("translated")?;
    demo.step("client gives the port back")?;
    demo.pcp(&format!("{map} --delete --nonce {nonce}"))?;
    demo.show_mappings_gone()?;
    demo.step("remote is shut out again")?;
    demo.knock(DOOR)
}
