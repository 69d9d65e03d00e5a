//! Has the CPU wait for all the slots of a new flow at once.
//!
//! eBPF has no instruction for that, but reads overlap if they follow each other closely.

use aya_ebpf::macros::map;
use aya_ebpf::maps::PerCpuArray;
use gateway_common::Shared;
use gateway_common::endpoint::Endpoint;
use gateway_common::session::FlowKey;

use super::uplink::Uplink;
use crate::base::context::Context;
use crate::base::kernel::own_element;
use crate::base::maps::{flows, mappings, primaries};

/// Not zero if this CPU's last outbound packet in XDP had no flow.
#[map(name = "was_new")]
static WAS_NEW: PerCpuArray<Shared<u32>> = PerCpuArray::with_max_entries(1, 0);

global_fn!(
    /// Reads the slots that a new outbound flow needs if it keeps its port.
    pub fn new_flow(key: &FlowKey) {
        let Some(cx) = &Context::get() else { return };
        let external = Endpoint::new(key.near.protocol, Uplink::first(cx).address(), key.near.port);
        // The addresses are all worked out first, so that nothing comes between the reads.
        let Some(outbound) = flows::maps().home_of(key) else { return };
        let Some(inbound) = flows::maps().home_of(&key.reversed(external)) else { return };
        let Some(mapping) = mappings::maps().home_of(&external) else { return };
        let Some(primary) = primaries::maps().home_of(&key.near) else { return };
        [&outbound.header, &inbound.header, &mapping.header, &primary.header]
            .iter()
            .for_each(|it| _ = it.get());
        // These two slots may end in the next cache line.
        let _ = (mapping.value.past.bytes.get(), primary.value.get());
    }
);

/// XDP learns that a flow is new only when its slot has come, and TC would then wait again for the others. But new flows
/// follow each other whenever their cost matters, so the packet after one is taken to be another.
#[inline(always)]
pub fn if_expected(key: &FlowKey) {
    if let Some(was_new) = own_element(&WAS_NEW, 0).filter(|it| it.get() != 0) {
        was_new.set(0);
        new_flow(key);
    }
}

/// For an outbound packet that has no flow.
#[inline(always)]
pub fn expect_another() {
    if let Some(was_new) = own_element(&WAS_NEW, 0) {
        was_new.set(1);
    }
}
