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
    connect_out(demo)?;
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
    demo.show_counters()?;
    demo.step("client gives the port back")?;
    demo.pcp(&format!("{map} --delete --nonce {nonce}"))?;
    demo.show_mappings_gone()?;
    demo.step("remote is shut out again")?;
    demo.knock(DOOR)
}

fn connect_out(demo: &mut Demo) -> Result<()> {
    let server = demo.lab.host("remote").listen((REMOTE, 80))?;
    let target = SocketAddr::from((embedded(REMOTE), 80));
    let inside = demo.lab.host("client").connect(target).with_context(|| format!("cannot reach {target}"))?;
    let (outside, peer) = server.accept()?;
    ensure!(peer.ip() == PUBLIC, "remote saw {peer}, not {PUBLIC}");
    demo.say(format_args!("connect to {target}: accepted by remote, which sees {peer}"))?;
    demo.transfer(&inside, &outside)
}
