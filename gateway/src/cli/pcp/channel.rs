//! The sockets to one server, the timer, and Ctrl-C.

use std::future::pending;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow};
use futures_util::future::select_all;
use socket2::{Domain, Socket, Type};
use tokio::net::UdpSocket;
use tokio::signal::unix::{Signal, SignalKind, signal};

use super::args::Common;
use super::route;
use crate::host;
use crate::wire::pcp::{ALL_HOSTS, CLIENT_PORT, MAX_MESSAGE_LEN, unspecified_like};

pub struct Channel {
    pub source: IpAddr,
    pub server: SocketAddr,
    requests: UdpSocket,
    /// Only under `--keep`, like `signals`.
    announcements: Option<UdpSocket>,
    signals: Vec<Signal>,
}

pub enum Event {
    /// It came from the server's address and port.
    Datagram(Vec<u8>),
    /// A request drew an ICMP error, or could not leave.
    Unreachable(io::Error),
    Timer,
    Interrupt,
}

impl Channel {
    pub async fn open(args: &Common) -> anyhow::Result<Self> {
        let network = host::read().await?;
        let server = route::server(args, &network)?;
        let source = args.source.or_else(|| route::source(server, &network));
        let mut local = server;
        local.set_ip(source.unwrap_or(unspecified_like(server.ip())));
        local.set_port(0);
        // RFC 6887 §16.4: once connected, the socket tells the address that the header must repeat.
        let requests =
            UdpSocket::bind(local).await.with_context(|| format!("cannot send from {}", local.ip()))?;
        requests.connect(server).await.with_context(|| format!("cannot reach {server}"))?;
        let source = requests.local_addr()?.ip();
        let mut channel = Self { source, server, requests, announcements: None, signals: Vec::new() };
        if args.keep {
            let kinds = [SignalKind::interrupt(), SignalKind::terminate()];
            channel.signals = kinds.into_iter().map(signal).collect::<Result<_, _>>()?;
            let warn = |error: &_| {
                eprintln!(
                    "portgate: announcements will be missed: cannot listen on UDP {CLIENT_PORT}: {error}"
                );
            };
            channel.announcements = listen(server).inspect_err(warn).ok();
        }
        Ok(channel)
    }

    /// Sends `request`, if there is one, and waits until something happens, at most until `wake`.
    pub async fn next(&mut self, request: Option<Vec<u8>>, wake: Option<Instant>) -> Event {
        if let Some(request) = request
            && let Err(error) = self.requests.send(&request).await
        {
            return Event::Unreachable(error);
        }
        let Self { server, requests, announcements, signals, .. } = self;
        let interrupts =
            (!signals.is_empty()).then(|| select_all(signals.iter_mut().map(|s| Box::pin(s.recv()))));
        tokio::select! {
            event = receive(requests, *server) => event,
            event = or_never(announcements.as_ref().map(|socket| receive(socket, *server))) => event,
            () = or_never(wake.map(|at| tokio::time::sleep_until(at.into()))) => Event::Timer,
            _ = or_never(interrupts) => Event::Interrupt,
        }
    }

    pub fn silent(&self, timeout: Duration) -> anyhow::Error {
        anyhow!("no answer from {} within {}", self.server, humantime::format_duration(timeout))
    }

    pub fn unreachable(&self, error: &io::Error) -> anyhow::Error {
        match error.kind() {
            ErrorKind::ConnectionRefused => anyhow!("no PCP server listens on {}", self.server),
            _ => anyhow!("cannot reach {}: {error}", self.server),
        }
    }

    pub fn other_version(&self, version: u8) -> anyhow::Error {
        match version {
            0 => anyhow!("{} speaks NAT-PMP, but not PCP", self.server),
            _ => anyhow!("{} speaks version {version} of PCP, but not version 2", self.server),
        }
    }
}

/// §14.1.3: the port is shared with this host's other clients. Every link is in the group already.
fn listen(server: SocketAddr) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address(server), Type::DGRAM.nonblocking(), None)?;
    socket.set_reuse_address(true)?;
    socket.set_reuse_port(true)?;
    let address: IpAddr = if server.is_ipv4() {
        ALL_HOSTS.into()
    } else {
        // To bind to the IPv6 group would take the link, which only a link-local server names.
        socket.set_only_v6(true)?;
        Ipv6Addr::UNSPECIFIED.into()
    };
    socket.bind(&SocketAddr::new(address, CLIENT_PORT).into())?;
    UdpSocket::from_std(socket.into())
}

async fn receive(socket: &UdpSocket, server: SocketAddr) -> Event {
    // One byte over the limit is enough to tell that a response is too long.
    let mut buffer = [0; MAX_MESSAGE_LEN + 1];
    loop {
        match socket.recv_from(&mut buffer).await {
            // This compares the link too: routers on two links may have the same link-local address.
            Ok((len, source)) if source == server => return Event::Datagram(buffer[..len].into()),
            Ok(_) => {}
            Err(error) => return Event::Unreachable(error),
        }
    }
}

async fn or_never<F: Future>(future: Option<F>) -> F::Output {
    match future {
        Some(future) => future.await,
        None => pending().await,
    }
}
