//! Queues fairly in the kernel, where a flood would otherwise fill the buffer that every host shares.
//!
//! A service begins with one socket. A sender that runs up a backlog there is steered to a socket of its own
//! on the same address, and the sockets are read in turn. So it waits behind itself, overflows only its own
//! buffer, and still has all the time that nobody else wants.

mod roster;
mod steering;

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

/// Linux doubles it. That holds some 2,000 small datagrams, and ten times what one neighbour that
/// never answers ARP can keep waiting in the send buffer.
const BUFFER_BYTES: usize = 1 << 20;

/// Gives a service's first datagram socket its buffers, whatever the host's defaults are.
pub fn make_room(socket: &impl AsFd) -> io::Result<()> {
    // Root in a container cannot go past the host's maximum.
    let capped = SockRef::from(socket);
    setsockopt(socket, sockopt::RcvBufForce, &BUFFER_BYTES)
        .or_else(|_| capped.set_recv_buffer_size(BUFFER_BYTES))?;
    setsockopt(socket, sockopt::SndBufForce, &BUFFER_BYTES)
        .or_else(|_| capped.set_send_buffer_size(BUFFER_BYTES))
}

pub struct Lanes<S> {
    /// The first is for everyone who has no other. The kernel numbers them in the same order.
    sockets: Vec<Rc<S>>,
    /// Binds one more socket beside the first, with `SO_REUSEPORT`.
    open: Box<dyn Fn() -> io::Result<S>>,
    steering: Steering,
    roster: Roster,
    /// The lane that was read last.
    turn: usize,
}

impl<S: AsFd> Lanes<S> {
    pub fn new(first: Rc<S>, steering: Steering, open: impl Fn() -> io::Result<S> + 'static) -> Self {
        Self { sockets: vec![first], open: Box::new(open), steering, roster: Roster::default(), turn: 0 }
    }

    /// What `poll` takes from the next lane that has anything. The caller should yield between calls: only
    /// then does tokio notice that an empty lane has filled.
    pub async fn next<T>(&mut self, poll: impl Fn(&S, &mut Context) -> Poll<T>) -> T {
        poll_fn(|context| {
            for _ in 0..self.sockets.len() {
                self.turn = (self.turn + 1) % self.sockets.len();
                match poll(&self.sockets[self.turn], context) {
                    Poll::Pending if self.turn == 0 => self.roster.caught_up(),
                    Poll::Pending => {}
                    taken => return taken,
                }
            }
            Poll::Pending
        })
        .await
    }

    /// Tells whose the last thing taken was.
    pub fn charge(&mut self, sender: Sender) {
        let Some(lane) = self.roster.charge(sender, Instant::now()) else { return };
        match self.steer(lane) {
            Ok(()) => tracing::info!("{sender} is busy, and now waits in a queue of its own"),
            Err(error) => {
                self.roster.remove(sender);
                tracing::warn!("{sender} is busy, and cannot be given a queue of its own: {error}");
            }
        }
    }

    fn steer(&mut self, lane: usize) -> io::Result<()> {
        // Not at the first bind, which must fail if another server has the port.
        SockRef::from(&*self.sockets[0]).set_reuse_port(true)?;
        while self.sockets.len() <= lane {
            self.sockets.push(Rc::new((self.open)()?));
        }
        self.steering.apply(&self.sockets, &self.roster.lanes())
    }
}
