//! Flows between `client` and `remote` that notice the loss of a single packet.

use std::io::{Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream, UdpSocket};

use gateway::lab::{Namespace, REMOTE, REMOTE6, wait_for};

use super::scene::{Scene, endpoint, mappings};
use crate::support::round_trip;

/// The first of each pair is the end that opened the flow.
pub struct Flow {
    hosts: [Namespace; 2],
    sockets: Sockets,
    /// The opener's endpoint, as the other end sees it.
    pub source: SocketAddr,
}

enum Sockets {
    Tcp([TcpStream; 2]),
    /// With the destination that the opener sends to.
    Udp([UdpSocket; 2], SocketAddr),
}

impl Flow {
    /// A new flow from outside through each port of each mapping, and new TCP and UDP flows from inside.
    pub fn all(scene: &Scene) -> Vec<Self> {
        let (client, remote) = (scene.lab.host("client"), scene.lab.host("remote"));
        let mut flows = Vec::new();
        for mapping in mappings(scene.home()) {
            let (public, internal) = (endpoint(&mapping["public"]), endpoint(&mapping["internal"]));
            let from: IpAddr = if public.is_ipv4() { REMOTE.into() } else { REMOTE6.into() };
            let from_port = if mapping["remote"].is_null() { 0 } else { endpoint(&mapping["remote"]).port() };
            for offset in 0..mapping["ports"].as_u64().unwrap() as u16 {
                let [to, at] = [public, internal].map(|it| SocketAddr::new(it.ip(), it.port() + offset));
                flows.push(match mapping["protocol"] == "tcp" {
                    true => Self::tcp([remote, client], to, at),
                    false => Self::udp([remote, client], (from, from_port).into(), to, at),
                });
            }
        }
        for (port, (to, at)) in (7100..).zip(scene.plan.destinations()) {
            let any: IpAddr =
                if to.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
            let (to, at) = ((to, port).into(), (at, port).into());
            flows.extend([
                Self::tcp([client, remote], to, at),
                Self::udp([client, remote], (any, 0).into(), to, at),
            ]);
        }
        flows.iter().for_each(Self::round_trip);
        flows
    }

    /// Connects to `to`, which leads to a listener at `at`.
    fn tcp(hosts: [&Namespace; 2], to: SocketAddr, at: SocketAddr) -> Self {
        let listener = hosts[1].listen(at).unwrap();
        let opener =
            hosts[0].connect(to).unwrap_or_else(|error| panic!("{to} does not lead to {at}: {error}"));
        let (accepted, source) = listener.accept().unwrap();
        Self { hosts: hosts.map(Namespace::clone), sockets: Sockets::Tcp([opener, accepted]), source }
    }

    fn udp(hosts: [&Namespace; 2], from: SocketAddr, to: SocketAddr, at: SocketAddr) -> Self {
        let sockets = [hosts[0].udp(from).unwrap(), hosts[1].udp(at).unwrap()];
        let source = round_trip(&sockets[0], to, &sockets[1]);
        Self { hosts: hosts.map(Namespace::clone), sockets: Sockets::Udp(sockets, to), source }
    }

    /// Sends one packet each way. Both must arrive intact, between the same endpoints as before.
    pub fn round_trip(&self) {
        match &self.sockets {
            Sockets::Udp([opener, other], to) => assert_eq!(round_trip(opener, *to, other), self.source),
            Sockets::Tcp([opener, other]) => {
                for (mut from, mut to) in [(opener, other), (other, opener)] {
                    let (sent, mut received): ([u8; 32], _) = (rand::random(), [0; 32]);
                    from.write_all(&sent).unwrap();
                    to.read_exact(&mut received).unwrap();
                    assert_eq!(received, sent);
                }
            }
        }
    }

    /// TCP mends a loss in silence, so this compares the segments that each end has sent and received. A segment
    /// that a loaded machine sent twice arrives twice.
    pub fn assert_no_segment_is_lost(&self) {
        let Sockets::Tcp(streams) = &self.sockets else { return };
        let counts = |end: usize, names: [&str; 2]| {
            let (local, peer) = (streams[end].local_addr()?, streams[end].peer_addr()?);
            let info = self.hosts[end]
                .output("ss", &["-tin", "src", &local.to_string(), "dst", &peer.to_string()])?;
            let count =
                |name| info.split_whitespace().find_map(|word| word.strip_prefix(name)).unwrap().to_owned();
            anyhow::Ok(names.map(count))
        };
        let (sent, received) = ("data_segs_out:", "data_segs_in:");
        wait_for(&format!("every segment of the connection from {} to arrive", self.source), || {
            Ok(counts(0, [sent, received])? == counts(1, [received, sent])?)
        })
        .unwrap();
    }
}
