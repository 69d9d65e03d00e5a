//! The hosts on the two sides of a gateway, and the datagrams that pass between them.

use std::io::ErrorKind;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV4, UdpSocket};
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use gateway::lab::{CLIENT, CLIENT6, Namespace, REMOTE};
use socket2::{Domain, Socket, Type};

use super::sheet::Finding;
use crate::addressing::PREFIX;
use crate::options::Kind;
use crate::subject::Subject;

/// The addresses inside. A pool may give some of them the same external address.
pub const HOSTS: usize = 4;
/// A datagram counts as filtered once so many copies have each been awaited for so long.
pub const ATTEMPTS: u32 = 4;
pub const WAIT: Duration = Duration::from_millis(250);
/// The same for a request, which a daemon has to answer, and for the first datagram, which may wait for ARP.
const PATIENT_ATTEMPTS: u32 = 3;
const PATIENT_WAIT: Duration = Duration::from_secs(1);
const IPPROTO_RAW: i32 = 255;

pub struct Ends {
    pub kind: Kind,
    pub inside: Namespace,
    pub b4: Option<Namespace>,
    outside: Namespace,
    next_port: AtomicU16,
}

/// A socket inside that has sent to one outside, and has been answered.
pub struct Flow {
    pub near: UdpSocket,
    pub far: UdpSocket,
    pub external: SocketAddrV4,
}

impl Ends {
    /// Gives each side its further addresses, and fails unless the gateway translates.
    pub fn prepare(subject: &Subject, kind: Kind) -> Result<Self> {
        let ((inside, lan), (outside, wan)) = (subject.inside.clone(), subject.outside.clone());
        // A gateway behind NICs still has the mappings of an earlier run, so each run has other ports.
        let next_port = rand::random_range(10_000..30_000).into();
        let ends = Self { kind, inside, b4: subject.b4.clone(), outside, next_port };
        for host in (1..HOSTS).map(|number| ends.host(number)) {
            ends.inside.add_address(&lan, &format!("{host}/{}", if host.is_ipv4() { 24 } else { 64 }))?;
        }
        ends.outside.add_address(&wan, &format!("{}/24", remote(1)))?;
        // A hairpin that keeps its internal source comes from an address of this same namespace.
        ends.inside.sysctl("net/ipv4/conf/all/accept_local", "1")?;
        ends.external_address().context("it does not translate")?;
        Ok(ends)
    }

    pub fn host(&self, number: usize) -> IpAddr {
        match self.kind {
            Kind::Nat64 => Ipv6Addr::from_bits(CLIENT6.to_bits() + number as u128).into(),
            Kind::Nat44 | Kind::Aftr => Ipv4Addr::from_bits(CLIENT.to_bits() + number as u32).into(),
        }
    }

    /// One that no check has used, so that none meets the state that another has left.
    pub fn port(&self) -> u16 {
        self.next_port.fetch_add(1, Ordering::Relaxed)
    }

    pub fn near(&self, host: usize, port: u16) -> Result<UdpSocket> {
        Ok(self.inside.udp((self.host(host), port))?)
    }

    /// A socket at one of the two remote addresses, on a new port.
    pub fn far(&self, number: u32) -> Result<UdpSocket> {
        Ok(self.outside.udp((remote(number), self.port()))?)
    }

    /// A socket of the first host. If its port `is_taken`, the second host has sent from that port to `far` already.
    pub fn near_with_port(&self, is_taken: bool, far: &UdpSocket) -> Result<UdpSocket> {
        let port = self.port();
        if is_taken {
            self.map(&self.near(1, port)?, far)?;
        }
        self.near(0, port)
    }

    /// How a host inside writes an endpoint outside.
    pub fn named_inside(&self, endpoint: SocketAddrV4) -> SocketAddr {
        match self.kind {
            Kind::Nat64 => {
                let address = PREFIX.network().to_bits() | u128::from(endpoint.ip().to_bits());
                (Ipv6Addr::from_bits(address), endpoint.port()).into()
            }
            Kind::Nat44 | Kind::Aftr => endpoint.into(),
        }
    }

    /// Sends out, and returns the source that `far` sees.
    pub fn map(&self, near: &UdpSocket, far: &UdpSocket) -> Result<SocketAddrV4> {
        let to = self.named_inside(local(far)?);
        let seen = (0..PATIENT_ATTEMPTS).find_map(|_| deliver(near, to, far).transpose()).transpose()?;
        let Some(SocketAddr::V4(source)) = seen else {
            bail!("no datagram from {} arrived", near.local_addr()?.ip())
        };
        ensure!(near.local_addr()?.ip() != *source.ip(), "a datagram arrived from {}", source.ip());
        Ok(source)
    }

    pub fn flow(&self, host: usize) -> Result<Flow> {
        let (near, far) = (self.near(host, self.port())?, self.far(0)?);
        Ok(Flow { external: self.exchange(&near, &far)?, near, far })
    }

    /// Like [`map`](Self::map), and an answer must return.
    pub fn exchange(&self, near: &UdpSocket, far: &UdpSocket) -> Result<SocketAddrV4> {
        let external = self.map(near, far)?;
        ensure!(passes(far, external, near)?, "no answer came back in");
        Ok(external)
    }

    pub fn external_address(&self) -> Result<Ipv4Addr> {
        Ok(*self.flow(0)?.external.ip())
    }

    /// What a gateway has said of its address. One behind another NAT rightly names another, so there is no verdict.
    pub fn judge_address(&self, reported: impl std::fmt::Display) -> Result<Finding> {
        let seen = self.external_address()?;
        Ok(if reported.to_string() == seen.to_string() {
            Finding::met(seen)
        } else {
            Finding::plain(format!("{reported}, though packets leave from {seen}"))
        })
    }

    /// Whether a stranger at this remote address reaches `near` by an external port. The address is the one that
    /// the host's packets leave from: the run never sends to an address on a gateway's word.
    pub fn forwards(&self, stranger: u32, port: u16, near: &UdpSocket) -> Result<bool> {
        passes(&self.far(stranger)?, SocketAddrV4::new(self.external_address()?, port), near)
    }

    /// Sends a whole IPv4 packet from outside.
    pub fn inject(&self, packet: &[u8], to: Ipv4Addr) -> Result<()> {
        let socket = self.outside.run(|| Socket::new(Domain::IPV4, Type::RAW, Some(IPPROTO_RAW.into())))?;
        Ok(socket.send_to(packet, &SocketAddrV4::new(to, 0).into()).map(drop)?)
    }
}

pub fn remote(number: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(REMOTE.to_bits() + number)
}

/// Of a socket outside.
pub fn local(far: &UdpSocket) -> Result<SocketAddrV4> {
    let SocketAddr::V4(endpoint) = far.local_addr()? else { bail!("a socket outside is not of IPv4") };
    Ok(endpoint)
}

pub fn passes(far: &UdpSocket, external: SocketAddrV4, near: &UdpSocket) -> Result<bool> {
    Ok(deliver(far, external.into(), near)?.is_some())
}

/// The source with which a datagram from `sender` reaches `receiver`, if it does.
pub fn deliver(sender: &UdpSocket, to: SocketAddr, receiver: &UdpSocket) -> Result<Option<SocketAddr>> {
    let payload: [u8; 16] = rand::random();
    for _ in 0..ATTEMPTS {
        sender.send_to(&payload, to)?;
        if let Some((_, source)) = receive(receiver, WAIT, |it| it == payload)? {
            return Ok(Some(source));
        }
    }
    Ok(None)
}

/// Sends a request from a new socket, and returns the server's answer, if any.
pub fn ask(host: &Namespace, client: IpAddr, server: SocketAddr, request: &[u8]) -> Result<Option<Vec<u8>>> {
    let socket = host.udp((client, 0))?;
    socket.connect(server)?;
    for _ in 0..PATIENT_ATTEMPTS {
        match socket.send(request).and_then(|_| receive(&socket, PATIENT_WAIT, |_| true)) {
            Ok(None) => {}
            Err(error) if error.kind() == ErrorKind::ConnectionRefused => break,
            answer => return Ok(answer?.map(|(answer, _)| answer)),
        }
    }
    Ok(None)
}

/// The first datagram that `is_awaited`, within `limit`. Late copies of earlier ones are passed over.
pub fn receive(
    socket: &UdpSocket,
    limit: Duration,
    is_awaited: impl Fn(&[u8]) -> bool,
) -> std::io::Result<Option<(Vec<u8>, SocketAddr)>> {
    let (deadline, mut buffer) = (Instant::now() + limit, [0; 2048]);
    loop {
        // A thread that has been kept from the CPU until the deadline still looks once.
        let left = deadline.saturating_duration_since(Instant::now());
        socket.set_read_timeout(Some(left.max(Duration::from_millis(1))))?;
        match socket.recv_from(&mut buffer) {
            Ok((len, source)) if is_awaited(&buffer[..len]) => {
                return Ok(Some((buffer[..len].into(), source)));
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(None),
            Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
            _ if left.is_zero() => return Ok(None),
            _ => {}
        }
    }
}
