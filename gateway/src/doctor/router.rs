//! Asks a router which port mapping protocols it serves. That needs no daemon and no privilege.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::time::Instant;

use anyhow::{Context, Result};
use futures_util::future::try_join_all;
use socket2::{Domain, Socket, Type};
use tokio::net::UdpSocket;
use tokio::time::timeout_at;

use crate::config::{StunServer, UpstreamProtocol};
use crate::host::http;
use crate::net::{Nonce, is_public};
use crate::upstream::stun::query::{Failure, Query, Step};
use crate::upstream::{Arrival, CALL_TIME, Offer, Question, Transmit};
use crate::wire::pcp::SERVER_PORT;
use crate::wire::ssdp;
use crate::wire::stun::{self, TransactionId};

pub struct Router {
    pub address: Ipv4Addr,
    /// The host's address that asks.
    pub own: Ipv4Addr,
    /// The interface to ask by, where the routes might choose another.
    interface: Option<String>,
}

impl Router {
    pub fn at(address: Ipv4Addr, interface: Option<&str>) -> Result<Self> {
        let mut router =
            Self { address, own: Ipv4Addr::UNSPECIFIED, interface: interface.map(str::to_owned) };
        // Connecting sends nothing, and has the kernel choose the source.
        let socket = router.socket(Type::DGRAM)?;
        socket
            .connect(&SocketAddr::from((address, SERVER_PORT)).into())
            .with_context(|| format!("cannot reach {address}"))?;
        router.own = socket.local_addr()?.as_socket_ipv4().map_or(router.own, |it| *it.ip());
        Ok(router)
    }

    /// Asks in all of these protocols at once, and changes nothing on the router. `None` stands for no answer.
    pub fn offers(&self, protocols: &[UpstreamProtocol]) -> Result<Vec<Option<Offer>>> {
        let (own, router) = (self.own.into(), self.address.into());
        let ask = |&protocol| {
            self.ask(move |_| Question::new(protocol, own, router, rand::random(), Instant::now()))
        };
        block_on(try_join_all(protocols.iter().map(ask)))
    }

    /// Learns the public address from a PCP mapping, which is deleted again.
    pub fn offer_by_mapping(&self) -> Result<Option<Offer>> {
        block_on(
            self.ask(|own| {
                Question::by_mapping(own, self.address.into(), Nonce(rand::random()), Instant::now())
            }),
        )
    }

    /// The address that a STUN server sees this host at.
    pub fn seen_by(&self, server: &StunServer) -> Result<Ipv4Addr, Failure> {
        let mut addresses = (&server.host[..], server.port)
            .to_socket_addrs()
            .map_err(|error| Failure::Unresolved(error.to_string()))?;
        let server = addresses.find_map(|it| if let SocketAddr::V4(it) = it { Some(it) } else { None });
        let server = server.ok_or_else(|| Failure::Unresolved("it has no IPv4 address".into()))?;
        let exchange = async {
            let socket = UdpSocket::from_std(self.socket(Type::DGRAM)?.into())?;
            socket.connect(server).await?;
            let mut query = Query::new(server, TransactionId(rand::random()), Instant::now());
            let mut buffer = [0; stun::MAX_MESSAGE_LEN];
            loop {
                match query.poll(Instant::now()) {
                    Step::Send(request) => _ = socket.send(&request).await?,
                    Step::Wait => {}
                    Step::TimedOut => return Ok(Err(Failure::Silent)),
                }
                if let Ok(length) = timeout_at(query.due().into(), socket.recv(&mut buffer)).await
                    && let Ok(outcome) = query.receive(server.into(), &buffer[..length?])
                {
                    return Ok(outcome);
                }
            }
        };
        let seen = *block_on(exchange).map_err(|error| Failure::Unreachable(error.to_string()))??.ip();
        if is_public(seen) { Ok(seen) } else { Err(Failure::NotPublic(seen)) }
    }

    async fn ask(&self, question: impl FnOnce(SocketAddr) -> Question) -> Result<Option<Offer>> {
        let socket = self.socket(Type::DGRAM)?;
        socket.set_multicast_if_v4(&self.own)?;
        let socket = UdpSocket::from_std(socket.into())?;
        let (mut question, mut buffer) = (question(socket.local_addr()?), [0; ssdp::MAX_DATAGRAM + 1]);
        loop {
            while let Some(Transmit { server, bytes, call, .. }) = question.poll_transmit(Instant::now()) {
                if let Some(call) = call {
                    let response = http::fetch(self.socket(Type::STREAM)?, server, &bytes, CALL_TIME).await;
                    question.receive(Arrival::Response(call, response.as_ref()), Instant::now());
                } else if let Err(error) = socket.send_to(&bytes, server).await {
                    tracing::debug!("cannot send to {server}: {error}");
                }
            }
            let Some(deadline) = question.poll_timeout() else { return Ok(question.offer()) };
            if let Ok(Ok((length, source))) = timeout_at(deadline.into(), socket.recv_from(&mut buffer)).await
            {
                let arrival = Arrival::Datagram { source, destination: None, bytes: &buffer[..length] };
                question.receive(arrival, Instant::now());
            }
        }
    }

    fn socket(&self, kind: Type) -> Result<Socket> {
        let socket = Socket::new(Domain::IPV4, kind.nonblocking(), None)?;
        if let Some(name) = &self.interface {
            socket.bind_device(Some(name.as_bytes())).with_context(|| format!("cannot send by {name}"))?;
        }
        socket.bind(&SocketAddr::new(IpAddr::V4(self.own), 0).into())?;
        Ok(socket)
    }
}

fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work)
}
