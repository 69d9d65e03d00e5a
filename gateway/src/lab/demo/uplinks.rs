//! One port is open on two uplinks. The first uplink fails and comes back, and a running flow follows the route.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};

use anyhow::{Result, ensure};

use super::Demo;
use crate::lab::{CLIENT, LTE, LTE_ROUTER, PUBLIC, REMOTE, SERVER};

const PORT: u16 = 8000;

pub(super) fn play(demo: &mut Demo) -> Result<()> {
    let (home, client) = (demo.lab.host("home"), demo.lab.host("client"));
    let flow = (client.udp((CLIENT, 0))?, demo.lab.host("remote").udp((SERVER, PORT))?);
    demo.step("client sends to remote, by the uplink of the default route")?;
    show_source(demo, &flow, PUBLIC)?;
    demo.step(format_args!("client listens on port {PORT}, and asks for it"))?;
    let service = client.listen((CLIENT, PORT))?;
    demo.pcp(&format!("map tcp {PORT}"))?;
    demo.step("remote connects by each uplink, and is answered by the same one")?;
    demo.connect((PUBLIC, PORT).into(), &service, REMOTE.into())?;
    demo.connect((LTE, PORT).into(), &service, LTE_ROUTER.into())?;
    demo.step("wan goes down, and the same flow goes on by lte")?;
    home.set_down("wan")?;
    show_source(demo, &flow, LTE)?;
    demo.step("wan comes back, and the flow with it")?;
    home.set_up("wan")?;
    home.add_route("0.0.0.0/0", REMOTE)?;
    show_source(demo, &flow, PUBLIC)
}

/// Sends a datagram and its answer, once clients are told `address`.
fn show_source(demo: &mut Demo, (inside, outside): &(UdpSocket, UdpSocket), address: Ipv4Addr) -> Result<()> {
    demo.lab.gateway("home").wait_for_public_address(address)?;
    demo.say(format_args!("home     tells its clients {address}"))?;
    let server = SocketAddr::from((SERVER, PORT));
    inside.send_to(b"?", server)?;
    let (_, source) = outside.recv_from(&mut [0])?;
    ensure!(source.ip() == address, "remote saw {source}, not {address}");
    outside.send_to(b"!", source)?;
    inside.recv(&mut [0])?;
    demo.say(format_args!(
        "send from {} to {server}: answered by remote, which sees {source}",
        inside.local_addr()?
    ))
}
