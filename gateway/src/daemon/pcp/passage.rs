//! Carries requests with an unknown opcode to the next NAT's server, and its responses back (RFC 7648 §3.4).
//!
//! Nothing in such a response is known to tell whose it is, so each client gets a socket of its own. The
//! client repeats its request if need be.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::{Duration, Instant};

use socket2::{Domain, Socket, Type};
use tokio::net::UdpSocket;
use tokio::task::spawn_local;
use tokio::time::timeout_at;

use super::Listener;
use super::socket::Path;
use crate::admin::Subject;
use crate::daemon::lanes::Sender;
use crate::pcp::server::Reply;
use crate::wire::pcp::{MAX_MESSAGE_LEN, OpaqueRequest, SERVER_PORT, unspecified_like};

/// A socket stays this long after its last request, which also bounds how fast WAN ports are used up.
const IDLE: Duration = Duration::from_secs(30);
const MAX_PER_HOST: usize = 4;
const MAX_IN_ALL: usize = 64;

/// A client, and the addresses that its requests go on from and to.
type Ends = (SocketAddr, IpAddr, IpAddr);

#[derive(Default)]
pub struct Passages(RefCell<BTreeMap<Ends, Rc<Passage>>>);

struct Passage {
    socket: UdpSocket,
    sender: Sender,
    latest: RefCell<Latest>,
}

#[derive(Clone)]
struct Latest {
    request: OpaqueRequest,
    path: Path,
    until: Instant,
}

impl Passages {
    fn has_room_for(&self, sender: Sender) -> bool {
        let open = self.0.borrow();
        open.len() < MAX_IN_ALL && open.values().filter(|it| it.sender == sender).count() < MAX_PER_HOST
    }
}

impl Listener {
    /// The error is the reason why the request was dropped.
    pub(super) fn pass_on(self: &Rc<Self>, request: OpaqueRequest, path: Path) -> Result<(), &'static str> {
        let server = self.shared.upstream_status().server.ok_or("upstream_silent")?;
        let external = self.shared.with_table(|table| table.external_address());
        let b4 = self.shared.tunnel().borrow().map(|tunnel| tunnel.b4.into());
        let source = b4.or(external.filter(|_| server.is_ipv4())).unwrap_or(unspecified_like(server));
        let (ends, latest) =
            ((path.peer, source, server), Latest { request, path, until: Instant::now() + IDLE });
        let existing = self.passages.0.borrow().get(&ends).cloned();
        let passage = existing.map_or_else(|| self.open_passage(ends, &latest), Ok)?;
        let sent = send(&passage.socket, &latest.request);
        passage.latest.replace(latest);
        sent.map_err(|_| "send_failed")
    }

    fn open_passage(self: &Rc<Self>, ends: Ends, latest: &Latest) -> Result<Rc<Passage>, &'static str> {
        let ((_, source, server), sender) = (ends, self.sender(latest.path));
        if !self.passages.has_room_for(sender) {
            return Err("busy");
        }
        let socket =
            connect(&self.shared.config().wan.interface, source, server).map_err(|_| "send_failed")?;
        let passage = Rc::new(Passage { socket, sender, latest: RefCell::new(latest.clone()) });
        self.passages.0.borrow_mut().insert(ends, passage.clone());
        spawn_local(self.clone().pass_back(ends, passage.clone()));
        Ok(passage)
    }

    async fn pass_back(self: Rc<Self>, ends: Ends, passage: Rc<Passage>) {
        let mut buffer = [0; MAX_MESSAGE_LEN + 1];
        let until = || passage.latest.borrow().until;
        while Instant::now() < until() {
            let Ok(Ok(len)) = timeout_at(until().into(), passage.socket.recv(&mut buffer)).await else {
                continue;
            };
            let epoch = self.shared.with_table(|table| table.epoch(Instant::now()));
            let latest = passage.latest.borrow();
            match latest.request.pass_down(&buffer[..len], epoch) {
                Ok(datagram) => {
                    let reply = Reply { datagram, refusal: None };
                    self.reply("pcp", &reply, latest.path, || Subject::named("unknown"));
                }
                Err(error) => self.shared.refused("upstream", ends.2, error.reason()),
            }
        }
        self.passages.0.borrow_mut().remove(&ends);
    }
}

/// The kernel then admits only what the server sends over the WAN link.
fn connect(wan: &str, source: IpAddr, server: IpAddr) -> io::Result<UdpSocket> {
    let server = SocketAddr::new(server, SERVER_PORT);
    let socket = Socket::new(Domain::for_address(server), Type::DGRAM.nonblocking(), None)?;
    socket.bind_device(Some(wan.as_bytes()))?;
    socket.bind(&SocketAddr::new(source, 0).into())?;
    socket.connect(&server.into())?;
    UdpSocket::from_std(socket.into())
}

/// Not through tokio, which takes a new socket for one that cannot be written to yet.
fn send(socket: &UdpSocket, request: &OpaqueRequest) -> io::Result<()> {
    let datagram = request.emit_from(socket.local_addr()?.ip());
    let socket = socket2::SockRef::from(socket);
    // The first try may only collect the ICMP error that an earlier request drew.
    socket.send(&datagram).or_else(|_| socket.send(&datagram)).map(drop)
}
