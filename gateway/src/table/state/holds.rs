//! Ports in hold-down (RFC 6887 §15).
//!
//! The kernel keeps them from other hosts, and lets them go in time. They are listed here only so that a
//! subscriber cannot drain the pool by mapping and deleting. A port is listed once, which bounds the list.

use std::collections::BTreeMap;
use std::net::SocketAddrV4;

use crate::net::{Internal, Protocol, Subscriber};

type External = (Protocol, SocketAddrV4);

#[derive(Default)]
pub struct Holds {
    by_port: BTreeMap<External, (Internal, u64)>,
    /// Each subscriber's, oldest first.
    by_subscriber: BTreeMap<Subscriber, BTreeMap<u64, External>>,
    sequence: u64,
}

impl Holds {
    /// Lists the port. Returns the subscriber's oldest one if it now has more than `limit`.
    pub fn add(&mut self, port: External, internal: Internal, limit: u32) -> Option<(External, Internal)> {
        self.remove(port);
        self.sequence += 1;
        self.by_port.insert(port, (internal, self.sequence));
        let held = self.by_subscriber.entry(internal.host.subscriber()).or_default();
        held.insert(self.sequence, port);
        let oldest = *held.values().next().filter(|_| held.len() > limit as usize)?;
        Some((oldest, self.remove(oldest)?))
    }

    pub fn remove(&mut self, port: External) -> Option<Internal> {
        let (internal, sequence) = self.by_port.remove(&port)?;
        let subscriber = internal.host.subscriber();
        let held = self.by_subscriber.get_mut(&subscriber)?;
        held.remove(&sequence);
        if held.is_empty() {
            self.by_subscriber.remove(&subscriber);
        }
        Some(internal)
    }

    pub fn left_by(&self, protocol: Protocol, external: SocketAddrV4, internal: Internal) -> bool {
        self.by_port.get(&(protocol, external)).is_some_and(|&(holder, _)| holder == internal)
    }
}
