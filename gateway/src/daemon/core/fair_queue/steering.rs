//! The classic BPF programs that sort packets into queues (socket(7)).

use std::io;
use std::net::IpAddr;
use std::os::fd::AsFd;
use std::rc::Rc;

use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_K, BPF_LD, BPF_RET, BPF_W, sock_filter};
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{SockFilter, SockRef};

use super::roster::Sender;

const LINK: i32 = libc::SKF_AD_OFF + libc::SKF_AD_IFINDEX;
const IPV4_SOURCE: i32 = libc::SKF_NET_OFF + 12;
const IPV6_SOURCE: i32 = libc::SKF_NET_OFF + 8;

#[derive(Clone, Copy)]
pub enum Steering {
    /// One program picks the socket.
    Unicast,
    /// Every socket is offered a copy, so each has a program that keeps only its own.
    Multicast,
}

impl Steering {
    pub(super) fn apply(self, sockets: &[Rc<impl AsFd>], queues: &[(Sender, usize)]) -> io::Result<()> {
        match self {
            Self::Unicast => {
                let mut code = program(queues, |queue| queue as u32);
                let program = libc::sock_fprog { len: code.len() as u16, filter: code.as_mut_ptr() };
                Ok(setsockopt(&*sockets[0], sockopt::AttachReusePortCbpf, &program)?)
            }
            // The first queue goes last, so that a sender which leaves it already has another.
            Self::Multicast => sockets.iter().enumerate().rev().try_for_each(|(own, socket)| {
                let code = program(queues, |queue| if queue == own { u32::MAX } else { 0 });
                let code: Vec<_> =
                    code.iter().map(|it| SockFilter::new(it.code, it.jt, it.jf, it.k)).collect();
                SockRef::from(&**socket).attach_filter(&code)
            }),
        }
    }
}

/// Returns the `verdict` on the queue of the first sender that matches, or else on queue 0.
fn program(queues: &[(Sender, usize)], verdict: impl Fn(usize) -> u32) -> Vec<sock_filter> {
    let step = |code: u32, k, jf: usize| sock_filter { code: code as u16, jt: 0, jf: jf as u8, k };
    let mut code = Vec::new();
    for &(sender, queue) in queues {
        let words = words(sender);
        for (&(offset, value), left) in words.iter().zip((0..words.len()).rev()) {
            code.push(step(BPF_LD | BPF_W | BPF_ABS, offset.cast_unsigned(), 0));
            // A mismatch skips the words that are left, and the return.
            code.push(step(BPF_JMP | BPF_JEQ | BPF_K, value, 2 * left + 1));
        }
        code.push(step(BPF_RET | BPF_K, verdict(queue), 0));
    }
    code.push(step(BPF_RET | BPF_K, verdict(0), 0));
    code
}

/// The 32-bit words that tell a sender's packets, each after its offset.
fn words(sender: Sender) -> Vec<(i32, u32)> {
    let prefix = match sender {
        Sender::Link(index) => return vec![(LINK, index)],
        Sender::Subscriber(prefix) => prefix,
    };
    match prefix.addr() {
        IpAddr::V4(address) => vec![(IPV4_SOURCE, address.to_bits())],
        IpAddr::V6(address) => (0..i32::from(prefix.prefix_len() / 32))
            .map(|word| (IPV6_SOURCE + 4 * word, (address.to_bits() >> (96 - 32 * word)) as u32))
            .collect(),
    }
}
