//! TCP between real stacks: how connections open and close, and their segment size.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpStream};
use std::thread;

use etherparse::{IpNumber, PacketBuilder, TcpHeader, TcpOptionElement};
use gateway::lab::{CLIENT, Namespace, Offload, PATIENCE, PUBLIC, REMOTE, Topology, exchange, wait_for};
use socket2::{Domain, Socket, Type};

use crate::raw::*;
use crate::support::*;

on_both_hooks!(
    a_simultaneous_open_succeeds_though_the_outside_is_first,
    only_a_closed_connection_gets_the_short_timeout,
    a_port_is_reused_after_a_close_and_after_a_reset,
    the_segment_size_is_clamped_to_the_wan,
);

fn connect_from(host: &Namespace, local: (Ipv4Addr, u16), remote: (Ipv4Addr, u16)) -> TcpStream {
    let socket = host.run(|| Socket::new(Domain::IPV4, Type::STREAM, None)).unwrap();
    // The port's last connection may still await its final acknowledgment.
    wait_for("the port", || Ok(socket.bind(&SocketAddr::from(local).into()).is_ok())).unwrap();
    socket.connect_timeout(&SocketAddr::from(remote).into(), PATIENCE).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket.into()
}

fn next_segment(socket: &Raw) -> TcpHeader {
    TcpHeader::from_slice(&socket.receive().1).unwrap().0
}

#[track_caller]
fn assert_carries(mut from: &TcpStream, mut to: &TcpStream) {
    let mut received = [0; 5];
    from.write_all(b"still").unwrap();
    to.read_exact(&mut received).unwrap();
    assert_eq!(&received, b"still");
}

fn a_simultaneous_open_succeeds_though_the_outside_is_first(mode: &str) {
    let lab = start_on(mode, Topology::home().config("home", "nat.filtering = 'address-and-port-dependent'"));
    let remote = lab.host("remote");
    thread::scope(|scope| {
        let outside = scope.spawn(|| connect_from(remote, (REMOTE, 7000), (PUBLIC, 4000)));
        // A reset would have ended the attempt (RFC 5382 REQ-4).
        await_drop(lab.gateway("home"), "unsolicited");
        let inside = connect_from(lab.host("client"), (CLIENT, 4000), (REMOTE, 7000));
        exchange(&inside, &outside.join().unwrap(), 256 << 10).unwrap();
    });
    assert_path_taken(lab.gateway("home"), mode);
}

fn only_a_closed_connection_gets_the_short_timeout(mode: &str) {
    let lab = start_on(mode, Topology::home().config("home", "nat.tcp_transitory_timeout = 2"));
    let mut survivors = Vec::new();
    // The host ignores a reset far from its window, and challenges one within it (RFC 5961 §3.2).
    for distance in [1 << 31, 100] {
        let arriving = Raw::open(lab.host("client"), IpNumber::TCP);
        let (inside, outside) = connect_out(&lab);
        let syn = next_segment(&arriving);
        assert_carries(&outside, &inside);
        let mut reset = Vec::new();
        PacketBuilder::ipv4(REMOTE.octets(), PUBLIC.octets(), 64)
            .tcp(syn.source_port, syn.destination_port, syn.sequence_number.wrapping_add(distance), 0)
            .rst()
            .write(&mut reset, &[])
            .unwrap();
        Raw::whole(lab.host("remote")).send(&reset, PUBLIC);
        while !next_segment(&arriving).rst {}
        survivors.push((inside, outside));
    }
    let (inside, mut outside) = connect_out(&lab);
    inside.shutdown(Shutdown::Write).unwrap();
    assert_eq!(outside.read(&mut [0]).unwrap(), 0);
    survivors.push((inside, outside));

    // These end last, so once they are gone the short timeout has passed for all.
    drop(connect_out(&lab));
    let (_inside, aborted) = connect_out(&lab);
    Socket::from(aborted).set_linger(Some(Default::default())).unwrap();
    wait_for("the closed sessions to end", || Ok(lab.gateway("home").count("/sessions")? <= 3)).unwrap();
    // From outside, since a packet from inside would begin a session anew.
    survivors.iter().for_each(|(inside, outside)| assert_carries(outside, inside));
    assert_path_taken(lab.gateway("home"), mode);
}

fn a_port_is_reused_after_a_close_and_after_a_reset(mode: &str) {
    let lab = start_on(mode, Topology::home());
    let listener = lab.host("remote").listen((REMOTE, 7000)).unwrap();
    for reset in [false, true, false, true] {
        let mut inside = connect_from(lab.host("client"), (CLIENT, 4000), (REMOTE, 7000));
        let (outside, source) = listener.accept().unwrap();
        assert_eq!(source, (PUBLIC, 4000).into());
        exchange(&inside, &outside, 64 << 10).unwrap();
        Socket::from(outside).set_linger(reset.then(Default::default)).unwrap();
        assert_eq!(inside.read(&mut [0]).ok(), (!reset).then_some(0));
    }
    assert_eq!(lab.gateway("home").count("/sessions").unwrap(), 1);
    assert_path_taken(lab.gateway("home"), mode);
}

fn the_segment_size_is_clamped_to_the_wan(mode: &str) {
    let lab = Topology::home().config_all(&format!("datapath.mode = '{mode}'")).build(PORTGATE).unwrap();
    lab.host("home").set_mtu("wan", 1400).unwrap();
    lab.gateway("home").start().unwrap();
    for unfinished_checksums in [false, true] {
        let arriving = ["client", "remote"].map(|host| {
            lab.host(host).set_offload("eth0", Offload::TxChecksum, unfinished_checksums).unwrap();
            Raw::open(lab.host(host), IpNumber::TCP)
        });
        let (inside, outside) = connect_out(&lab);
        for socket in &arriving {
            let syn = std::iter::repeat_with(|| next_segment(socket)).find(|segment| segment.syn).unwrap();
            assert_eq!(syn.options_iterator().next(), Some(Ok(TcpOptionElement::MaximumSegmentSize(1360))));
        }
        exchange(&inside, &outside, 256 << 10).unwrap();
    }
    assert_path_taken(lab.gateway("home"), mode);
}
