//! Follows the ports of the links that have two ends, so that each [behaves as a cable](crate::lab::switch::Switch::pass_carrier_on).

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use anyhow::Result;
use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::socket::{
    AddressFamily, MsgFlags, NetlinkAddr, SockFlag, SockProtocol, SockType, bind, recv, socket,
};

use crate::lab::Lab;

pub struct Carriers {
    events: Epoll,
    /// Each link, with a socket that hears of its ports' changes.
    links: Vec<(String, OwnedFd)>,
}

impl Carriers {
    pub fn watch(lab: &Lab) -> Result<Self> {
        let (events, mut links) = (Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?, Vec::new());
        for (name, switch) in lab.switches.iter().filter(|(_, switch)| switch.is_cable()) {
            let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
            let open = || socket(AddressFamily::Netlink, SockType::Raw, flags, SockProtocol::NetlinkRoute);
            let changes = switch.namespace().run(open)?;
            bind(changes.as_raw_fd(), &NetlinkAddr::new(0, libc::RTMGRP_LINK as u32))?;
            events.add(&changes, EpollEvent::new(EpollFlags::EPOLLIN, links.len() as u64))?;
            links.push((name.clone(), changes));
        }
        // A host's commands may have set an end down already.
        let commanded =
            lab.topology.hosts.iter().filter(|host| !host.setup.is_empty() || !host.start.is_empty());
        for host in commanded {
            let mut plugs = lab.topology.plugs.iter().filter(|plug| plug.host == host.name);
            plugs.try_for_each(|plug| lab.switches[&plug.link].pass_carrier_on())?;
        }
        Ok(Self { events, links })
    }

    /// Acts on the changes that have come.
    pub fn follow(&self, lab: &Lab) {
        let mut ready = [EpollEvent::empty(); 64];
        let count = self.events.wait(&mut ready, EpollTimeout::ZERO).unwrap_or(0);
        for (name, changes) in ready[..count].iter().map(|event| &self.links[event.data() as usize]) {
            // What changed does not matter, since the ports are read anew.
            while matches!(
                recv(changes.as_raw_fd(), &mut [0; 16], MsgFlags::empty()),
                Ok(_) | Err(Errno::ENOBUFS)
            ) {}
            // A port that is being deleted refuses, and its deletion is the next change.
            let _ = lab.switches[name].pass_carrier_on();
        }
    }
}

/// The descriptor is readable while changes wait.
impl AsFd for Carriers {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.events.0.as_fd()
    }
}
