//! Requests from the daemon to the `control` program.
//!
//! A system call can only replace a map value whole, which would undo what packets write to it at the
//! same moment. So the daemon changes mappings and sessions by running a program, with a [`Command`] as
//! its packet. That program shares its routines with the packet path.

use crate::Tick;
use crate::endpoint::Endpoint;
use crate::mapping::Filters;
use crate::session::FlowKey;
use crate::stand_in::Identity;

/// Where the command lies in its packet: past the Ethernet header that the kernel expects.
pub const COMMAND_OFFSET: usize = 16;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
#[repr(transparent)]
pub struct Operation(u32);

impl Operation {
    /// Only reads the clock.
    pub const NOW: Self = Self(0);
    /// Makes or changes the explicit mapping of `key.near` to `internal`.
    pub const CLAIM: Self = Self(1);
    /// Ends it and lets its flows go on; answers with their `lifetime`.
    pub const DRAIN: Self = Self(2);
    /// Ends it and its flows.
    pub const CUT: Self = Self(3);
    /// Answers with the primary mapping of `internal` in `key.near`.
    pub const FIND: Self = Self(4);
    /// Removes the session of `key`, if it is over.
    pub const REAP_SESSION: Self = Self(5);
    /// Removes the mapping of `key.near`, if it is spent.
    pub const REAP_MAPPING: Self = Self(6);
    /// Removes the contact of `key.near`, `mapping` and `key.remote_address`, if it has expired.
    pub const REAP_CONTACT: Self = Self(7);
    /// Says that the daemon is sweeping, so that the packet path need not.
    pub const SWEEPING: Self = Self(8);
    /// Begins or extends the session between `internal` and the remote peer of `key`, on `key.near`.
    pub const KEEP_SESSION: Self = Self(9);
    /// Answers with that session's external endpoint in `key.near`, and its `lifetime`.
    pub const FIND_SESSION: Self = Self(10);
    /// Leaves that session to its traffic.
    pub const DRAIN_SESSION: Self = Self(11);
    /// Ends it.
    pub const CUT_SESSION: Self = Self(12);
    /// Answers with the stand-in of `identity` in `key.near.address`, and draws one if it has none.
    pub const STAND_IN: Self = Self(13);
    /// Removes the stand-in `key.near.address`, if it is spent.
    pub const REAP_STAND_IN: Self = Self(14);
    /// Adds what XDP has tallied to the flows' counts.
    pub const SETTLE: Self = Self(15);
    /// Gives `internal`'s subscriber room in a block, as a new flow would, and the address of `key.near` if
    /// it has none.
    pub const ALLOT: Self = Self(16);
    /// Takes back the block that begins at `key.near` and has `mapping` ports, if it is spent or `flags` is set.
    pub const REAP_BLOCK: Self = Self(17);
    /// Removes the holding of the subscriber `key.near.address`, if it is spent.
    pub const REAP_HOLDING: Self = Self(18);
    /// Answers in `key.near` with the address that `internal`'s subscriber has, or else would get if it
    /// suggested that of `key.near`. It hands nothing out.
    pub const FIND_ADDRESS: Self = Self(19);
}

/// The program's return value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(transparent)]
pub struct Status(pub u32);

impl Status {
    pub const DONE: Self = Self(0);
    pub const TAKEN: Self = Self(1);
    pub const FULL: Self = Self(2);
    pub const NOT_FOUND: Self = Self(3);
    pub const BAD_COMMAND: Self = Self(4);
}

#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Command {
    pub internal: Endpoint,
    pub identity: Identity,
    pub key: FlowKey,
    pub operation: Operation,
    /// Set by the program.
    pub now: Tick,
    pub lifetime: Tick,
    /// How long the port is held down after the mapping ends.
    pub hold_down: Tick,
    /// For [`Mapping::flags`](crate::mapping::Mapping::flags).
    pub flags: u32,
    pub mapping: u32,
    pub filters: Filters,
    pub padding: u32,
}
