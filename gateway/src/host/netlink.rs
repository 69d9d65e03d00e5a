//! Netlink sockets: requests, dumps and notifications.
//!
//! `rtnetlink`'s connections queue notifications without bound and hide interrupted dumps, so this
//! uses the sockets and messages beneath them.

use std::io;
use std::ops::ControlFlow;

use rtnetlink::packet_core::{
    NLM_F_ACK, NLM_F_CREATE, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_EXCL, NLM_F_REQUEST, NetlinkBuffer,
    NetlinkDeserializable, NetlinkHeader, NetlinkMessage, NetlinkPayload, NetlinkSerializable,
};
use rtnetlink::sys::Socket;
use socket2::{SockFilter, SockRef};
use tokio::io::unix::AsyncFd;

/// Twice the largest datagram that the kernel fills for a dump.
const DATAGRAM_BYTES: usize = 64 * 1024;
const DUMP_ATTEMPTS: usize = 20;

/// Asks the kernel, which answers at once, about the namespace that the client was made in.
pub struct Client(Socket);

struct Replies<M> {
    messages: Vec<M>,
    /// The table changed during the dump, so entries may be missing.
    interrupted: bool,
}

impl Client {
    pub fn new(protocol: isize) -> io::Result<Self> {
        open(protocol).map(Self)
    }

    pub fn get<M: NetlinkSerializable + NetlinkDeserializable>(&self, request: M) -> io::Result<Option<M>> {
        Ok(self.exchange(request, NLM_F_ACK)?.messages.pop())
    }

    /// Makes a link, an address or a route. One that exists is left as it is.
    pub fn create<M: NetlinkSerializable + NetlinkDeserializable>(&self, request: M) -> io::Result<()> {
        self.make(request, NLM_F_CREATE)
    }

    /// The same for a qdisc, which the kernel would otherwise report as changed.
    pub fn create_exclusively<M: NetlinkSerializable + NetlinkDeserializable>(
        &self,
        request: M,
    ) -> io::Result<()> {
        self.make(request, NLM_F_CREATE | NLM_F_EXCL)
    }

    fn make<M: NetlinkSerializable + NetlinkDeserializable>(&self, request: M, flags: u16) -> io::Result<()> {
        match self.exchange(request, NLM_F_ACK | flags) {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(error),
            _ => Ok(()),
        }
    }

    pub fn dump<M: NetlinkSerializable + NetlinkDeserializable + Clone>(
        &self,
        request: M,
    ) -> io::Result<Vec<M>> {
        for _ in 0..DUMP_ATTEMPTS {
            let replies = self.exchange(request.clone(), NLM_F_DUMP)?;
            if !replies.interrupted {
                return Ok(replies.messages);
            }
        }
        Err(io::Error::other("the network kept changing while it was read"))
    }

    /// A dump that the kernel filters by the request's fields, and that goes on only while `visit` wants more. It takes
    /// the client, since only closing a socket ends its dump.
    pub fn scan<M: NetlinkSerializable + NetlinkDeserializable>(
        self,
        request: M,
        visit: impl FnMut(M) -> ControlFlow<()>,
    ) -> io::Result<()> {
        self.0.set_netlink_get_strict_chk(true)?;
        self.send(request, NLM_F_DUMP)?;
        self.replies(visit).map(drop)
    }

    fn exchange<M: NetlinkSerializable + NetlinkDeserializable>(
        &self,
        request: M,
        flags: u16,
    ) -> io::Result<Replies<M>> {
        self.send(request, flags)?;
        let mut messages = Vec::new();
        let interrupted = self.replies(|reply| {
            messages.push(reply);
            ControlFlow::Continue(())
        })?;
        Ok(Replies { messages, interrupted })
    }

    /// Returns whether the dump was interrupted.
    fn replies<M: NetlinkDeserializable>(
        &self,
        mut visit: impl FnMut(M) -> ControlFlow<()>,
    ) -> io::Result<bool> {
        let (mut datagram, mut interrupted) = (Vec::with_capacity(DATAGRAM_BYTES), false);
        loop {
            receive(&self.0, &mut datagram)?;
            for message in split(&datagram) {
                interrupted |= message.flags() & NLM_F_DUMP_INTR != 0;
                let code = match decode(message) {
                    Some(NetlinkPayload::InnerMessage(reply)) => match visit(reply) {
                        ControlFlow::Continue(()) => continue,
                        ControlFlow::Break(()) => 0,
                    },
                    Some(NetlinkPayload::Done(done)) => done.code,
                    Some(NetlinkPayload::Error(error)) => error.raw_code(),
                    _ => continue,
                };
                return if code < 0 { Err(io::Error::from_raw_os_error(-code)) } else { Ok(interrupted) };
            }
        }
    }

    fn send<M: NetlinkSerializable>(&self, request: M, flags: u16) -> io::Result<()> {
        let mut message =
            NetlinkMessage::new(NetlinkHeader::default(), NetlinkPayload::InnerMessage(request));
        message.header.flags = NLM_F_REQUEST | flags;
        message.finalize();
        let mut bytes = vec![0; message.buffer_len()];
        message.serialize(&mut bytes);
        self.0.send(&bytes, 0).map(drop)
    }
}

/// Notifications from multicast groups. They queue in the socket's buffer and nowhere else.
pub struct Subscription {
    socket: AsyncFd<Socket>,
    datagram: Vec<u8>,
}

pub enum Notification<'a> {
    Message(NetlinkBuffer<&'a [u8]>),
    /// The buffer overflowed, so anything may have happened.
    Overrun,
}

impl Subscription {
    pub fn new(protocol: isize, groups: impl IntoIterator<Item = u32>) -> io::Result<Self> {
        let socket = open(protocol)?;
        socket.set_non_blocking(true)?;
        groups.into_iter().try_for_each(|group| socket.add_membership(group))?;
        // SAFETY: a `Socket` owns its one descriptor, and closes it only when dropped.
        #[allow(unsafe_code)]
        let socket = unsafe { AsyncFd::register(socket) }?;
        Ok(Self { socket, datagram: Vec::with_capacity(DATAGRAM_BYTES) })
    }

    /// Has the kernel queue only the notifications that this classic BPF program accepts.
    pub fn filtered(self, program: &[SockFilter]) -> io::Result<Self> {
        SockRef::from(self.socket.get_ref()).attach_filter(program).map(|()| self)
    }

    /// Waits until a notification may be queued, and reads none. Cancel-safe.
    pub async fn ready(&self) -> io::Result<()> {
        self.socket.readable().await.map(|mut ready| ready.clear_ready())
    }

    /// Hands over the queued notifications, without waiting. In a flood it stops at `limit`, and returns false.
    pub fn take(&mut self, limit: usize, mut handle: impl FnMut(Notification)) -> io::Result<bool> {
        for _ in 0..limit {
            match receive(self.socket.get_ref(), &mut self.datagram) {
                Ok(()) => split(&self.datagram).map(Notification::Message).for_each(&mut handle),
                Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => handle(Notification::Overrun),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(true),
                Err(error) => return Err(error),
            }
        }
        Ok(false)
    }

    /// Waits for notifications, and hands over all that are queued. Cancel-safe.
    pub async fn drain(&mut self, mut handle: impl FnMut(Notification)) -> io::Result<()> {
        let mut ready = self.socket.readable().await?;
        loop {
            match ready.try_io(|socket| receive(socket.get_ref(), &mut self.datagram)) {
                Ok(Ok(())) => split(&self.datagram).map(Notification::Message).for_each(&mut handle),
                Ok(Err(error)) if error.raw_os_error() == Some(libc::ENOBUFS) => {
                    handle(Notification::Overrun)
                }
                Ok(Err(error)) => return Err(error),
                Err(_would_block) => return Ok(()),
            }
        }
    }
}

/// `None` for a message that cannot be read: one odd device must not hide the others.
pub fn decode<M: NetlinkDeserializable>(message: NetlinkBuffer<&[u8]>) -> Option<NetlinkPayload<M>> {
    NetlinkMessage::deserialize(message.into_inner())
        .inspect_err(|error| tracing::warn!("ignoring a netlink message: {error}"))
        .map(|message| message.payload)
        .ok()
}

fn open(protocol: isize) -> io::Result<Socket> {
    let mut socket = Socket::new(protocol)?;
    socket.bind_auto()?;
    Ok(socket)
}

fn receive(socket: &Socket, datagram: &mut Vec<u8>) -> io::Result<()> {
    loop {
        datagram.clear();
        match socket.recv(datagram, 0) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            outcome => return outcome.map(drop),
        }
    }
}

fn split(mut datagram: &[u8]) -> impl Iterator<Item = NetlinkBuffer<&[u8]>> {
    std::iter::from_fn(move || {
        let message = NetlinkBuffer::new_checked(datagram).ok()?;
        datagram = datagram.get((message.length() as usize).next_multiple_of(4)..).unwrap_or_default();
        Some(message)
    })
}
