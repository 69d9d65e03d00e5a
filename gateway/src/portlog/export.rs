//! Sends events to an IPFIX collector, over UDP.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use super::{Event, Kind, Time};
use crate::wire::ipfix::{self, Record, Subject};

/// UDP has no flow control, and a collector's socket holds few messages (RFC 7011 §10.3.1).
const PACE: Duration = Duration::from_micros(200);

pub struct Exporter {
    collector: SocketAddr,
    socket: Option<UdpSocket>,
    /// Counts lost records too, so that the collector sees them missing (RFC 7011 §10.3.2).
    sequence: u32,
    /// The records of the last message, which an ICMP error may yet refuse.
    in_flight: u64,
    complained: bool,
    pub sent: u64,
    pub lost: u64,
}

impl Exporter {
    pub fn new(collector: SocketAddr) -> Self {
        Self { collector, socket: None, sequence: 0, in_flight: 0, complained: false, sent: 0, lost: 0 }
    }

    pub fn skip(&mut self, records: u64) {
        self.sequence = self.sequence.wrapping_add(records as u32);
    }

    pub fn export(&mut self, events: &[Event]) {
        let records = Vec::from_iter(events.iter().flat_map(records));
        let mut rest = &records[..];
        self.check_icmp_error();
        while !rest.is_empty() {
            let (message, count) = ipfix::message(rest, self.sequence, (Time::now().millis() / 1000) as u32);
            rest = &rest[count..];
            self.skip(count as u64);
            self.in_flight = count as u64;
            self.sent += self.in_flight;
            if let Err(error) = self.send(&message) {
                // The next socket takes the source address that is right by then.
                self.socket = None;
                self.fail(&error);
            }
            std::thread::sleep(PACE);
            self.check_icmp_error();
        }
    }

    fn send(&mut self, message: &[u8]) -> io::Result<()> {
        let socket = match &self.socket {
            Some(socket) => socket,
            None => self.socket.insert(connect(self.collector)?),
        };
        socket.send(message).map(drop)
    }

    fn check_icmp_error(&mut self) {
        if let Some(Ok(Some(error))) = self.socket.as_ref().map(UdpSocket::take_error) {
            self.fail(&error);
        }
    }

    fn fail(&mut self, error: &io::Error) {
        self.lost += std::mem::take(&mut self.in_flight);
        if !std::mem::replace(&mut self.complained, true) {
            tracing::warn!(
                "IPFIX records for {} are lost, and counted from here on: {error}",
                self.collector
            );
        }
    }
}

fn connect(collector: SocketAddr) -> io::Result<UdpSocket> {
    let any: IpAddr =
        if collector.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0))?;
    socket.set_nonblocking(true)?;
    socket.connect(collector)?;
    Ok(socket)
}

/// A binding has one port, so a port set takes a record for each.
fn records(&Event { begins, stamp, tenure }: &Event) -> impl Iterator<Item = Record> + use<> {
    let (first, last) = tenure.ports;
    let more = if tenure.kind == Kind::Block || first == 0 { 0 } else { last.saturating_sub(first) };
    (0..=more).map(move |offset| {
        let (source, subject) = match tenure.kind {
            Kind::Block => (tenure.subscriber, Subject::Block { first, last }),
            Kind::Mapping { protocol, internal } => {
                let b4 = match tenure.subscriber {
                    IpAddr::V6(b4) if internal.is_ipv4() => Some(b4),
                    _ => None,
                };
                let (internal_port, external_port) = (internal.port().saturating_add(offset), first + offset);
                (internal.ip(), Subject::Binding { protocol, internal_port, external_port, b4 })
            }
        };
        Record { unix_ms: stamp.time.millis(), begins, source, external: tenure.address, subject }
    })
}
