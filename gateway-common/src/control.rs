//! The daemon's commands to the control programs.
//!
//! A system call can only replace a map value whole, which would undo what packets write to it at the
//! same moment. So the daemon changes mappings and sessions by running a program, which shares its routines
//! with the packet path. The program's packet holds an operation's number, room for the answer, and the
//! command. The program returns a [`Status`].
//!
//! Commands are not stored, and the daemon runs only the programs that it loaded, so their layout may change.

use zerocopy::{FromBytes, IntoBytes};

use crate::account::AccountKey;
use crate::endpoint::{Address, Endpoint};
use crate::firewall6::Tuple;
use crate::mapping::{Contact, Filters};
use crate::pool::BlockKey;
use crate::session::FlowKey;
use crate::stand_in::Identity;
use crate::{Plain, Tick};

/// The operation's number lies past the Ethernet header that the kernel expects.
pub const OPERATION_OFFSET: usize = 16;
pub const ANSWER_OFFSET: usize = 24;
pub const COMMAND_OFFSET: usize = 40;

/// Something that the daemon asks of the kernel's tables.
pub trait Command: Plain {
    const PROGRAM: Program;
    /// The command's number among those of its program.
    const OPERATION: u32;
    /// What the program writes back if the status is [`Status::Done`].
    type Answer: Plain;
}

/// The control programs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Program {
    Nat44,
    /// This program holds all the code that begins a session, and few clients send PEER, so it is loaded at the first request.
    Peer,
    /// This program is loaded only while the IPv6 firewall is on.
    Firewall6,
}

/// A control program's return value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    BadCommand,
    Done,
    /// Someone else has the port.
    Taken,
    Full,
    NotFound,
    /// Flows have the port, and may make way for a [firm](Claim::FIRM) claim.
    InUse,
}

impl Status {
    pub const fn from_number(number: u32) -> Self {
        match number {
            1 => Self::Done,
            2 => Self::Taken,
            3 => Self::Full,
            4 => Self::NotFound,
            5 => Self::InUse,
            _ => Self::BadCommand,
        }
    }
}

/// What becomes of the flows of a mapping, a pinhole or a session that is released.
#[derive(Clone, Copy, PartialEq, Eq, FromBytes, IntoBytes)]
#[repr(transparent)]
pub struct Ending(u32);

impl Ending {
    /// They go on for as long as their traffic keeps them.
    pub const DRAIN: Self = Self(0);
    /// They stop at once.
    pub const CUT: Self = Self(1);
}

/// The answer to [`FindSession`].
#[derive(Clone, Copy, FromBytes, IntoBytes)]
#[repr(C)]
pub struct FoundSession {
    pub external: Endpoint,
    /// How long the session lasts with no more packets.
    pub lifetime: Tick,
}

/// The answer to [`Release`].
#[derive(Clone, Copy, Default, FromBytes, IntoBytes)]
#[repr(C)]
pub struct Released {
    /// How long outbound traffic still keeps the port.
    pub still_used: Tick,
    /// The id of the mapping whose sessions were stopped, or zero. They hold their room until each gets [`CutSession`].
    pub cut: u32,
}

/// Declares a program's commands, and an enum of them, so that the program cannot leave one out.
macro_rules! commands {
    ($program:ident, $operations:ident: $(
        $(#[$doc:meta])*
        $name:ident { $($(#[$field_doc:meta])* $field:ident: $kind:ty),* $(,)? } -> $answer:ty;
    )*) => {
        #[derive(Clone, Copy)]
        pub enum $operations {
            $($name,)*
        }

        impl $operations {
            #[inline(always)]
            pub const fn from_number(number: u32) -> Option<Self> {
                $(if number == Self::$name as u32 {
                    return Some(Self::$name);
                })*
                None
            }
        }

        $(
            $(#[$doc])*
            #[derive(FromBytes, IntoBytes)]
            #[repr(C)]
            pub struct $name {
                $($(#[$field_doc])* pub $field: $kind,)*
            }

            impl Command for $name {
                const PROGRAM: Program = Program::$program;
                const OPERATION: u32 = $operations::$name as u32;
                type Answer = $answer;
            }

            const _: () = assert!(ANSWER_OFFSET + size_of::<$answer>() <= COMMAND_OFFSET);
        )*
    };
}

commands! { Nat44, Operation:
    /// Reads the data path's clock.
    Now {} -> Tick;
    /// Says that the daemon is there to sweep and to report changes of routes, and reads the clock.
    Attend {} -> Tick;

    /// Makes or changes an explicit mapping. The answer is as [`Released::cut`].
    Claim {
        external: Endpoint,
        internal: Endpoint,
        lifetime: Tick,
        /// How long the port is held down after the mapping ends.
        hold_down: Tick,
        /// For [`Mapping::flags`](crate::mapping::Mapping::flags), with [`Claim::FIRM`] and [`Claim::CHOSEN`].
        flags: u32,
        /// For a range, its [`Span`](crate::prefixes::Span). Otherwise zero.
        span: u32,
        /// The id of the implicit mapping that a [firm](Claim::FIRM) claim may end, as its sessions have become sharers.
        displaced: u32,
        filters: Filters,
    } -> u32;
    /// Ends an explicit mapping.
    Release { external: Endpoint, internal: Endpoint, hold_down: Tick, ending: Ending } -> Released;
    /// Finds the external endpoint that new flows from `internal` use, where they leave with `address`.
    FindMapping { internal: Endpoint, address: Address } -> Endpoint;

    /// Ends the lifetime that [`KeepSession`] gave.
    ReleaseSession { outbound: FlowKey, external: Endpoint, ending: Ending } -> ();
    FindSession { outbound: FlowKey } -> FoundSession;
    /// Stops a session at once, and gives its subscriber the room back.
    CutSession { outbound: FlowKey } -> ();
    /// Makes a session a sharer of its port, so that it outlasts its mapping.
    ShareSession { outbound: FlowKey } -> ();

    /// Counts a session that is not counted yet, and gives it a ticket if it may give way.
    AdoptSession { outbound: FlowKey } -> ();
    /// Counts a mapping that is not counted yet, or whose port has entered or left `wan.ports`.
    AdoptMapping { external: Endpoint } -> ();
    /// Stops the programs from using their tables. The answer is how many runs have yet to end.
    CloseGate {} -> u32;
    /// Moves one entry from a former table. `table` is a [`Resizable`](crate::resize::Resizable), and `key` is padded with zeros.
    Fetch { table: u64, key: [u64; 3] } -> ();

    /// Finds a host's stand-in address, and draws one if it has none.
    DrawStandIn { host: Identity } -> Address;
    /// Finds the pool's address that the host's subscriber has, or else would get. It hands nothing out.
    FindAddress { host: Address, suggested: Address } -> Address;
    /// Gives the subscriber room in a block, as a new flow from `internal` would, and `address` if it has none.
    Allot { internal: Endpoint, address: Address } -> ();
    /// Takes a block back from under its mappings.
    EvictBlock { key: BlockKey } -> ();

    /// Removes a session if it is over. Each command of this kind looks at the entry again before it does.
    ReapSession { key: FlowKey } -> ();
    ReapMapping { external: Endpoint } -> ();
    ReapContact { key: Contact } -> ();
    ReapStandIn { address: Address } -> ();
    ReapBlock { key: BlockKey } -> ();
    ReapHolding { subscriber: Address } -> ();
    ReapAccount { key: AccountKey } -> ();
    ReapPassedFlow { key: FlowKey } -> ();
}

impl Claim {
    /// The claim outranks flows, and the firewall's rules.
    pub const FIRM: u32 = 1 << 30;
    /// The administrator has chosen the address, whichever one the subscriber has of the pool.
    pub const CHOSEN: u32 = 1 << 31;
}

commands! { Peer, PeerOperation:
    /// Begins the session of an outbound flow on `external`, or extends it.
    KeepSession { outbound: FlowKey, external: Endpoint, lifetime: Tick, hold_down: Tick } -> ();
}

commands! { Firewall6, Operation6:
    /// Opens or changes a pinhole. The daemon has written its filters before.
    ClaimPinhole { key: Tuple, lifetime: Tick, flags: u32 } -> ();
    /// Closes a pinhole. The answer is how long outbound traffic still keeps its sessions.
    ReleasePinhole { key: Tuple, ending: Ending, padding: u32 } -> Tick;

    /// Begins a session as an outbound packet would, or extends it.
    KeepSession6 { tuple: Tuple, lifetime: Tick, padding: u32 } -> ();
    ReleaseSession6 { tuple: Tuple, ending: Ending, padding: u32 } -> ();
    /// The answer is how long the session lasts with no more packets.
    FindSession6 { tuple: Tuple } -> Tick;
    CutSession6 { tuple: Tuple } -> ();
    AdoptSession6 { tuple: Tuple } -> ();
    Fetch6 { table: u64, key: Tuple } -> ();

    ReapSession6 { tuple: Tuple } -> ();
    ReapContact6 { key: Tuple } -> ();
    ReapPinhole { key: Tuple } -> ();
}
