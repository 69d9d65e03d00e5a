//! The IPv6 firewall, packet by packet.

mod perimeter;
mod pinholes;
mod sessions;

use std::net::{Ipv6Addr, SocketAddrV6};

use etherparse::{IpNumber, PacketBuilder, TcpHeader};
use gateway_common::session::TcpFlags;

use super::packets::GATEWAY_MAC;
use super::packets::{ACK, ETHERNET, Kind, SYN, SYN_ACK};
use super::rig::{Entry, Rig, on_every_path};
use crate::config::Config;
use crate::datapath::programs::Hook;

const HOST: SocketAddrV6 = lan(0x10, 40_000);
const PEER: SocketAddrV6 = remote(7, 443);
const GATEWAY: SocketAddrV6 = SocketAddrV6::new(Ipv6Addr::new(0x2001, 0xdb8, 0xe, 0, 0, 0, 0, 1), 22, 0, 0);
const TRANSPORT: usize = ETHERNET + 40;
const HOP_LIMIT: usize = ETHERNET + 7;

const fn lan(host: u16, port: u16) -> SocketAddrV6 {
    SocketAddrV6::new(Ipv6Addr::new(0x2001, 0xdb8, 1, 0, 0, 0, 0, host), port, 0, 0)
}

const fn remote(host: u16, port: u16) -> SocketAddrV6 {
    SocketAddrV6::new(Ipv6Addr::new(0x2001, 0xdb8, 0xf, 0, 0, 0, 0, host), port, 0, 0)
}

fn config() -> Config {
    let mut config = super::rig::config();
    config.firewall6.enabled = true;
    config
}

/// Runs a test on both paths, at a site that routes IPv6.
fn with_firewall(config: &Config, test: impl Fn(&mut Rig)) {
    on_every_path(config, |rig| {
        rig.site.gateway.sysctl("net/ipv6/conf/all/forwarding", "1").unwrap();
        for command in [
            "address add 2001:db8:1::1/64 dev lan",
            "address add 2001:db8:e::1/64 dev wan",
            "route add 2001:db8:2::/64 via 2001:db8:1::10",
            "route add default via 2001:db8:e::10",
            "neighbour add 2001:db8:1::10 lladdr 02:00:00:00:00:77 dev lan",
            "neighbour add 2001:db8:e::10 lladdr 02:00:00:00:00:77 dev wan",
        ] {
            rig.site.ip(command);
        }
        test(rig);
    });
}

fn frame(kind: Kind, from: SocketAddrV6, to: SocketAddrV6) -> Vec<u8> {
    let ip = PacketBuilder::ethernet2([2; 6], GATEWAY_MAC).ipv6(from.ip().octets(), to.ip().octets(), 64);
    let (mut frame, payload) = (Vec::new(), &[7; 40]);
    match kind {
        Kind::Udp => ip.udp(from.port(), to.port()).write(&mut frame, payload),
        Kind::EchoRequest => ip.icmpv6_echo_request(from.port(), 1).write(&mut frame, payload),
        Kind::EchoReply => ip.icmpv6_echo_reply(to.port(), 1).write(&mut frame, payload),
        Kind::Tcp(flags) => {
            let mut tcp = TcpHeader::new(from.port(), to.port(), 1, 4096);
            [tcp.fin, tcp.syn, tcp.rst, tcp.ack] =
                [TcpFlags::FIN, TcpFlags::SYN, TcpFlags::RST, TcpFlags::ACK].map(|flag| flags & flag != 0);
            ip.tcp_header(tcp).write(&mut frame, payload)
        }
    }
    .unwrap();
    frame
}

/// A frame with any next header.
fn raw(next_header: u8, from: SocketAddrV6, to: SocketAddrV6, payload: &[u8]) -> Vec<u8> {
    let ip = PacketBuilder::ethernet2([2; 6], GATEWAY_MAC).ipv6(from.ip().octets(), to.ip().octets(), 64);
    let mut frame = Vec::new();
    ip.write(&mut frame, IpNumber::UDP, payload).unwrap();
    frame[ETHERNET + 6] = next_header;
    frame
}

/// Each of these returns `tc` or `fast` for a packet that passes, `own` for one that is left to the gateway,
/// and else the reason for its drop.
impl Rig {
    #[track_caller]
    fn by_fast_path(&self, entry: Entry, frame: &[u8]) -> Option<String> {
        let mut forwarded = self.run_fast(entry, frame)?;
        forwarded[HOP_LIMIT] += 1;
        assert_eq!(forwarded[12..], frame[12..]);
        Some("fast".into())
    }

    #[track_caller]
    fn leave(&self, frame: &[u8]) -> String {
        self.by_fast_path(Entry::Lan, frame).unwrap_or_else(|| {
            let run = self.run_tc(Hook::LanIngress, frame).and_then(|_| self.run_tc(Hook::WanEgress, frame));
            run.map_or_else(|reason| reason, |_| "tc".into())
        })
    }

    #[track_caller]
    fn arrive(&self, frame: &[u8]) -> String {
        self.by_fast_path(Entry::Wan, frame).unwrap_or_else(|| match self.run_tc(Hook::WanIngress, frame) {
            Err(reason) => reason,
            Ok(run) => {
                assert_eq!(run.frame, frame);
                self.run(Hook::LanEgress, frame, run.mark);
                if run.mark == self.datapath.settings.mark { "tc" } else { "own" }.into()
            }
        })
    }

    #[track_caller]
    fn out(&self, kind: Kind, from: SocketAddrV6, to: SocketAddrV6) -> String {
        self.leave(&frame(kind, from, to))
    }

    #[track_caller]
    fn back(&self, kind: Kind, from: SocketAddrV6, to: SocketAddrV6) -> String {
        self.arrive(&frame(kind, from, to))
    }

    /// What carries an offloaded flow.
    fn fastest(&self) -> &'static str {
        if self.has_fast_path() { "fast" } else { "tc" }
    }

    #[track_caller]
    fn connect6(&self, from: SocketAddrV6, to: SocketAddrV6) {
        assert_eq!(
            [self.out(SYN, from, to), self.back(SYN_ACK, to, from), self.out(ACK, from, to)],
            ["tc"; 3]
        );
    }

    #[track_caller]
    fn accept6(&self, from: SocketAddrV6, to: SocketAddrV6) {
        assert_eq!(
            [self.back(SYN, from, to), self.out(SYN_ACK, to, from), self.back(ACK, from, to)],
            ["tc"; 3]
        );
    }
}

#[track_caller]
fn assert_passes(fate: String) {
    assert!(fate == "tc" || fate == "fast", "{fate}");
}
