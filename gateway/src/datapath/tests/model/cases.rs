//! Draws the cases. Endpoints come from a few, so that flows meet on ports, hosts and peers.

use std::net::SocketAddrV4;
use std::ops::RangeInclusive;

use gateway_common::session::TcpFlags;
use proptest::bool::weighted;
use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::sample::{Index, select};

use super::connection::Side;
use super::nat::Terms;
use super::timer::Seconds;
use crate::config::Filtering;
use crate::datapath::tests::rig::{lan, remote};
use crate::net::{Filter, Port};
use crate::table::Release;

/// The last is outside every range of implicit ports.
const PORTS: [u16; 4] = [3000, 3000, 3001, 80];
const REMOTE_PORTS: [u16; 2] = [3000, 53];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Transport {
    Udp,
    Tcp,
    Echo,
}

#[derive(Clone, Copy, Debug)]
pub struct Flow {
    pub transport: Transport,
    pub internal: SocketAddrV4,
    pub remote: SocketAddrV4,
}

#[derive(Clone, Debug)]
pub struct Shape {
    /// For TCP.
    pub flags: u8,
    pub stray: bool,
    /// For UDP.
    pub no_checksum: bool,
    pub payload: Vec<u8>,
}

#[derive(Clone, Debug)]
pub enum Action {
    Packet(Side, Shape),
    /// This side begins a handshake, and data follows both ways.
    Exchange(Side),
    /// This side reports on a packet from the other, and quotes all of it or the least that it may.
    Error {
        side: Side,
        about: Shape,
        from_router: bool,
        whole: bool,
    },
    Claim(Terms),
    Release(Index, Release),
    Wait(Seconds),
    /// Until one of the running timers has this long left, or has just ended.
    WaitForTimer(Index, Option<Seconds>),
    Sweep,
}

/// The external port to send to or to claim.
#[derive(Clone, Copy, Debug)]
pub enum Aim {
    Session,
    /// The one that the internal endpoint last used or claimed.
    Latest,
    Port(u16),
}

#[derive(Clone, Debug)]
pub struct Step {
    pub flow: Index,
    pub aim: Aim,
    pub action: Action,
}

#[derive(Clone, Debug)]
pub struct Case {
    pub filtering: Filtering,
    pub ports: RangeInclusive<u16>,
    pub flows: Vec<Flow>,
    pub steps: Vec<Step>,
}

pub fn case() -> impl Strategy<Value = Case> {
    let filtering = select(&[
        Filtering::EndpointIndependent,
        Filtering::AddressDependent,
        Filtering::AddressAndPortDependent,
    ]);
    // A range from 1024 would keep low ports low, and their draw cannot be forced on the other gateways.
    let ports = select(&[3000..=3001, 3000..=3003, 1025..=65_535]);
    let aim = prop_oneof![Just(Aim::Session), Just(Aim::Latest), select(&PORTS).prop_map(Aim::Port)];
    let step = (any::<Index>(), aim, action()).prop_map(|(flow, aim, action)| Step { flow, aim, action });
    (filtering, ports, flows(), vec(step, 1..120)).prop_map(|(filtering, ports, flows, steps)| Case {
        filtering,
        ports,
        flows,
        steps,
    })
}

/// Most flows of a case share a protocol, and half of them an internal endpoint.
fn flows() -> impl Strategy<Value = Vec<Flow>> {
    let transport = || {
        select(&[
            Transport::Udp,
            Transport::Udp,
            Transport::Tcp,
            Transport::Tcp,
            Transport::Tcp,
            Transport::Echo,
        ])
    };
    let internal = || (10..13_u8, select(&PORTS)).prop_map(|(host, port)| lan(host, port));
    let flow = (option::weighted(0.15, transport()), option::of(internal()), 7..10_u8, select(&REMOTE_PORTS));
    (transport(), internal(), vec(flow, 1..9)).prop_map(|(usual_transport, usual_internal, flows)| {
        let flows = flows.into_iter().map(|(transport, internal, peer, port)| {
            let transport = transport.unwrap_or(usual_transport);
            let port = if transport == Transport::Echo { 0 } else { port };
            Flow { transport, internal: internal.unwrap_or(usual_internal), remote: remote(peer, port) }
        });
        flows.collect()
    })
}

fn action() -> impl Strategy<Value = Action> {
    let side = || select(&[Side::Inside, Side::Outside]);
    let error = (side(), shape(), any::<(bool, bool)>())
        .prop_map(|(side, about, (from_router, whole))| Action::Error { side, about, from_router, whole });
    prop_oneof![
        50 => (side(), shape()).prop_map(|(side, shape)| Action::Packet(side, shape)),
        12 => side().prop_map(Action::Exchange),
        10 => error,
        6 => terms().prop_map(Action::Claim),
        4 => (any::<Index>(), select(&[Release::Drain, Release::Cut])).prop_map(|(it, how)| Action::Release(it, how)),
        7 => prop_oneof![1..8_u64, 8..100_u64].prop_map(Action::Wait),
        6 => (any::<Index>(), option::of(select(&[0, 0, 20]))).prop_map(|(it, left)| Action::WaitForTimer(it, left)),
        1 => Just(Action::Sweep),
    ]
}

fn shape() -> impl Strategy<Value = Shape> {
    let [fin, syn, rst, ack] = [TcpFlags::FIN, TcpFlags::SYN, TcpFlags::RST, TcpFlags::ACK];
    let usual = select(vec![syn, syn, syn | ack, ack, ack, ack, fin | ack, fin | ack, rst, rst | ack]);
    let flags = prop_oneof![5 => usual, 1 => proptest::bits::u8::masked(fin | syn | rst | ack)];
    (flags, weighted(0.3), weighted(0.15), vec(any::<u8>(), 0..6))
        .prop_map(|(flags, stray, no_checksum, payload)| Shape { flags, stray, no_checksum, payload })
}

fn terms() -> impl Strategy<Value = Terms> {
    let prefix = select(&["198.51.100.7/32", "198.51.100.8/31", "0.0.0.0/0"]);
    let filter = (prefix, option::of(select(&REMOTE_PORTS)))
        .prop_map(|(prefix, port)| Filter { prefix: prefix.parse().unwrap(), port: port.map(Port) });
    (option::weighted(0.7, 1..400_u64), option::weighted(0.3, filter), weighted(0.85), weighted(0.4))
        .prop_map(|(lifetime, filter, enabled, hold_down)| Terms { lifetime, filter, enabled, hold_down })
}
