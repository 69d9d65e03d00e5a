//! What a new session of the firewall begins with.

use gateway_common::Tick;
use zerocopy::{FromBytes, IntoBytes};

/// The fields are those of [`Session`](gateway_common::firewall6::Session).
#[derive(Default, FromBytes, IntoBytes)]
#[repr(C)]
pub struct Terms {
    pub sent_until: Tick,
    pub received_until: Tick,
    pub kept_until: Tick,
    pub pinhole: u32,
    pub scope: u32,
    pub revision: u32,
}
