//! Queues fairly in the kernel, where a flood would otherwise fill the buffer that every host shares.
//!
//! A service begins with one socket. A sender that runs up a backlog there is steered to a socket of its own
//! on the same address, and the sockets are read in turn. So it waits behind itself, overflows only its own
//! buffer, and still has all the time that nobody else wants.

mod roster;
mod steering;

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::io;
use std::os::fd::AsFd;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Instant;

use nix::sys::socket::{setsockopt, sockopt};
use socket2::SockRef;

use roster::Roster;
pub use roster::Sender;
pub use steering::Steering;

/// Linux doubles this size. The result holds some 2,000 small datagrams, and ten times what one neighbour that
/// never answers ARP can keep waiting in the send buffer.
const BUFFER_BYTES: usize = 1 << 20;
/// More reads than the first queue holds datagrams, so that after them nothing older is left in it.
const READS_TO_DRAIN: usize = 4096;

/// Gives a service's first datagram socket its buffers, whatever the host's defaults are.
pub fn make_room(socket: &impl AsFd) -> io::Result<()> {
    // Root in a container cannot go past the host's maximum.
    let capped = SockRef::from(socket);
    setsockopt(socket, sockopt::RcvBufForce, &BUFFER_BYTES)
        .or_else(|_| capped.set_recv_buffer_size(BUFFER_BYTES))?;
    setsockopt(socket, sockopt::SndBufForce, &BUFFER_BYTES)
        .or_else(|_| capped.set_send_buffer_size(BUFFER_BYTES))
}

pub struct FairQueue<S> {
    /// One socket for each queue, in the kernel's order. The first is for every sender that has no other.
    sockets: Vec<Rc<S>>,
    /// Binds one more socket beside the first, with `SO_REUSEPORT`.
    open: Box<dyn Fn() -> io::Result<S>>,
    steering: Steering,
    roster: Roster,
    /// The queue that was read last.
    turn: usize,
    /// Queues whose newest sender may still have a backlog in the first, and how many reads of that they wait
    /// at most. A delete that overtook a renewal would leave its port open.
    held: BTreeMap<usize, usize>,
}

impl<S: AsFd> FairQueue<S> {
    pub fn new(first: Rc<S>, steering: Steering, open: impl Fn() -> io::Result<S> + 'static) -> Self {
        let (roster, held) = Default::default();
        Self { sockets: vec![first], open: Box::new(open), steering, roster, turn: 0, held }
    }

    /// What `poll` takes from the next queue that has anything. The caller should yield between calls: only
    /// then does tokio notice that an empty queue has filled.
    pub async fn next<T>(&mut self, poll: impl Fn(&S, &mut Context) -> Poll<T>) -> T {
        poll_fn(|context| {
            for _ in 0..self.sockets.len() {
                self.turn = (self.turn + 1) % self.sockets.len();
                if self.held.contains_key(&self.turn) {
                    continue;
                }
                let taken = poll(&self.sockets[self.turn], context);
                match (self.turn, &taken) {
                    (0, Poll::Pending) => self.caught_up(context),
                    (0, Poll::Ready(_)) => self.count_down(),
                    _ => {}
                }
                if taken.is_ready() {
                    return taken;
                }
            }
            Poll::Pending
        })
        .await
    }

    /// Notes that the first queue has run empty, which releases every queue that was held.
    fn caught_up(&mut self, context: &Context) {
        self.roster.caught_up();
        if !std::mem::take(&mut self.held).is_empty() {
            // This round may have passed over the queues that were held, so another must follow.
            context.waker().wake_by_ref();
        }
    }

    fn count_down(&mut self) {
        self.held.retain(|_, reads| {
            *reads -= 1;
            *reads > 0
        });
    }

    /// Counts what [`Self::next`] last returned against its sender, and moves a busy sender to its own queue.
    pub fn charge(&mut self, sender: Sender) {
        let Some(queue) = self.roster.charge(sender, Instant::now()) else { return };
        match self.steer(queue) {
            Ok(()) => tracing::info!("{sender} is busy, and now waits in a queue of its own"),
            Err(error) => {
                self.roster.remove(sender);
                tracing::warn!("{sender} is busy, and cannot be given a queue of its own: {error}");
            }
        }
    }

    fn steer(&mut self, queue: usize) -> io::Result<()> {
        // The first bind goes without this option, because it must fail if another server has the port.
        SockRef::from(&*self.sockets[0]).set_reuse_port(true)?;
        while self.sockets.len() <= queue {
            self.sockets.push(Rc::new((self.open)()?));
        }
        self.held.insert(queue, READS_TO_DRAIN);
        self.steering.apply(&self.sockets, &self.roster.queues())
    }
}

#[cfg(test)]
mod tests {
    use std::net::{Ipv4Addr, SocketAddr};

    use socket2::{Domain, Socket, Type};
    use tokio::io::ReadBuf;
    use tokio::net::UdpSocket;

    use super::*;

    struct Bench {
        queues: FairQueue<UdpSocket>,
        server: SocketAddr,
    }

    impl Bench {
        async fn new() -> Self {
            let first = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
            let server = first.local_addr().unwrap();
            let open = move || {
                let socket = Socket::new(Domain::IPV4, Type::DGRAM.nonblocking(), None)?;
                socket.set_reuse_port(true)?;
                socket.bind(&server.into())?;
                UdpSocket::from_std(socket.into())
            };
            Self { queues: FairQueue::new(Rc::new(first), Steering::Unicast, open), server }
        }

        fn send(&self, host: u8, numbers: impl IntoIterator<Item = u8>) {
            let socket = std::net::UdpSocket::bind((Ipv4Addr::new(127, 0, 0, host), 0)).unwrap();
            numbers.into_iter().for_each(|number| _ = socket.send_to(&[number], self.server).unwrap());
        }

        async fn read(&mut self, count: usize) -> Vec<u8> {
            let receive = |socket: &UdpSocket, context: &mut Context| {
                let mut number = [0];
                let peer = socket.poll_recv_from(context, &mut ReadBuf::new(&mut number));
                peer.map(|peer| (number[0], peer.unwrap().ip()))
            };
            let mut numbers = Vec::new();
            for _ in 0..count {
                let (number, peer) = self.queues.next(receive).await;
                self.queues.charge(peer.into());
                numbers.push(number);
                tokio::task::yield_now().await;
            }
            numbers
        }
    }

    #[tokio::test]
    async fn a_sender_that_moves_to_a_lane_keeps_its_order() {
        let mut bench = Bench::new().await;
        bench.send(2, 0..100);
        bench.read(70).await;
        assert_eq!(bench.queues.sockets.len(), 2);
        bench.send(2, 100..120);
        assert_eq!(bench.read(50).await, Vec::from_iter(70..120));
    }

    #[tokio::test]
    async fn a_first_lane_that_never_runs_empty_holds_no_other_for_ever() {
        let mut bench = Bench::new().await;
        bench.send(2, [0; 70]);
        bench.read(65).await;
        bench.send(2, [1]);
        let mut read = Vec::new();
        for host in (3..=250).cycle().take(READS_TO_DRAIN + 10) {
            bench.send(host, [0]);
            read.extend(bench.read(1).await);
        }
        assert!(read.contains(&1));
    }
}
