//! Netlink sockets: requests, dumps and notifications.
//!
//! `rtnetlink`'s connections queue notifications without bound and hide interrupted dumps, so this
//! uses the sockets and messages beneath them.

use std::io;

use rtnetlink::packet_core::{
    NLM_F_ACK, NLM_F_CREATE, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_EXCL, NLM_F_REQUEST, NetlinkBuffer,
    NetlinkDeserializable, NetlinkHeader, NetlinkMessage, NetlinkPayload, NetlinkSerializable,
};
use rtnetlink::sys::Socket;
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

    fn exchange<M: NetlinkSerializable + NetlinkDeserializable>(
        &self,
        request: M,
        flags: u16,
    ) -> io::Result<Replies<M>> {
        self.send(request, flags)?;
        let mut replies = Replies { messages: Vec::new(), interrupted: false };
        let mut datagram = Vec::with_capacity(DATAGRAM_BYTES);
        loop {
            receive(&self.0, &mut datagram)?;
            for message in split(&datagram) {
                replies.interrupted |= message.flags() & NLM_F_DUMP_INTR != 0;
                let code = match decode(message) {
                    Some(NetlinkPayload::InnerMessage(reply)) => {
                        replies.messages.push(reply);
                        continue;
                    }
                    Some(NetlinkPayload::Done(done)) => done.code,
                    Some(NetlinkPayload::Error(error)) => error.raw_code(),
                    _ => continue,
                };
                return if code < 0 { Err(io::Error::from_raw_os_error(-code)) } else { Ok(replies) };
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
