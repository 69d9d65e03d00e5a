//! Counts each subscriber's sessions and ports, so that one host cannot use up either (RFC 6888 REQ-4).

use aya_ebpf::bindings::BPF_NOEXIST;
use aya_ebpf::macros::map;
use aya_ebpf::maps::HashMap;
use gateway_common::Shared;
use gateway_common::endpoint::{Address, TCP, UDP};

use super::stand_in;
use crate::base::kernel::{atomic_add, lookup, table};

#[derive(Clone, Copy)]
pub enum Resource {
    Sessions,
    TcpPorts,
    UdpPorts,
    Identifiers,
}

impl Resource {
    #[inline(always)]
    pub fn ports(protocol: u8) -> Self {
        match protocol {
            TCP => Self::TcpPorts,
            UDP => Self::UdpPorts,
            _ => Self::Identifiers,
        }
    }
}

/// The counts are signed, because a count that is lost in a race with an entry's removal must not wrap around.
type Usage = [Shared<i32>; 4];

#[map(name = "subscribers")]
static SUBSCRIBERS: HashMap<Address, Usage> = table();

#[inline(always)]
pub fn is_reached(host: &Address, resource: Resource, limit: u32) -> bool {
    lookup(&SUBSCRIBERS, stand_in::subscriber(host, 0))
        .is_some_and(|usage| i64::from(usage[resource as usize & 3].get()) >= limit.into())
}

/// A subscriber for whom the table has no room goes uncounted.
#[inline(never)]
pub fn take(host: &Address, resource: Resource) {
    let subscriber = stand_in::subscriber(host, 1);
    let mut usage = lookup(&SUBSCRIBERS, subscriber);
    if usage.is_none() {
        let _ = SUBSCRIBERS.insert(subscriber, &Usage::default(), BPF_NOEXIST.into());
        usage = lookup(&SUBSCRIBERS, subscriber);
    }
    if let Some(usage) = usage {
        atomic_add(&usage[resource as usize & 3], 1);
    }
}

#[inline(always)]
pub fn give_back(host: &Address, resource: Resource) {
    let subscriber = stand_in::subscriber(host, -1);
    let Some(usage) = lookup(&SUBSCRIBERS, subscriber) else { return };
    atomic_add(&usage[resource as usize & 3], -1);
    if usage[0].get().max(usage[1].get()).max(usage[2].get()).max(usage[3].get()) <= 0 {
        let _ = SUBSCRIBERS.remove(subscriber);
    }
}

#[inline(always)]
pub fn has_any(subscriber: &Address) -> bool {
    lookup(&SUBSCRIBERS, subscriber).is_some()
}
