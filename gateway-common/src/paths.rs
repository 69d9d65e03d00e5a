//! Where packets may enter the fast path and leave it, as the daemon has worked out from the host's links.
//!
//! An *interface* is a configured WAN or LAN. A *device* is the link on which a program runs or sends: the interface
//! itself, or in XDP one that lies under its bridge, VLAN or bond.

use zerocopy::{FromBytes, IntoBytes};

use crate::Shared;
use crate::session::Direction;

/// The most entries, and so the most meters.
pub const MAX_ENTRIES: u32 = 2048;
/// The most exits. A host behind a bridge that finds no room here is reached by TC.
pub const MAX_EXITS: u32 = 8192;
/// cake has this many queues in a tin, and tells as many hosts apart.
pub const CAKE_HOSTS: u32 = 1024;

/// Stands for no tag. A priority tag has this VLAN identifier too, and the kernel treats it as none.
pub const UNTAGGED: u16 = 0;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, FromBytes, IntoBytes)]
#[repr(C)]
pub struct EntryKey {
    pub device: u32,
    pub vlan: u16,
    /// One for XDP and zero for TC.
    pub is_xdp: u16,
}

/// One way into the fast path.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes)]
#[repr(C)]
pub struct Entry {
    /// The interface that the kernel would receive the packet on.
    pub interface: u32,
    /// The bridge's port that the packet would pass on its way there; zero if there is none.
    pub bridge_port: u32,
    /// The interface's address.
    pub mac: [u8; 6],
    pub direction: Direction,
    /// The index of its [`Meter`].
    pub meter: u16,
    pub flags: u16,
}

impl Entry {
    /// The interface has no link header.
    pub const BARE: u16 = 1 << 0;
    /// Packets are counted and left to the slow path, because the interface's other filters must see them.
    pub const CLOSED: u16 = 1 << 1;
    /// The entry depends on the state of a bridge or a bond, so it holds only while the daemon follows that.
    pub const FOLLOWED: u16 = 1 << 2;

    pub const fn has(&self, flag: u16) -> bool {
        self.flags & flag != 0
    }
}

/// What one CPU has seen at one entry.
#[derive(Default, FromBytes, IntoBytes)]
#[repr(C)]
pub struct Meter {
    pub carried: Shared<u64>,
    /// On TC, all the IP packets that went on to the slow path. In XDP, only those that were passed up because their
    /// checksums were unfinished.
    pub left: Shared<u64>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, FromBytes, IntoBytes)]
#[repr(C)]
pub struct ExitKey {
    pub interface: u32,
    /// A host in the forwarding database of the interface's bridge, or [`Self::ANY_HOST`].
    pub mac: [u8; 6],
    pub padding: u16,
}

impl ExitKey {
    pub const ANY_HOST: [u8; 6] = [0; 6];

    pub const fn new(interface: u32, mac: [u8; 6]) -> Self {
        Self { interface, mac, padding: 0 }
    }
}

/// One way out of the fast path.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes)]
#[repr(C)]
pub struct Exit {
    pub way: Way,
    /// The bridge's port on which the host was learnt; zero if there is none.
    pub bridge_port: u32,
}

/// How each fast path reaches a next hop. TC sends on the interface itself.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes)]
#[repr(C)]
pub struct Way {
    /// The device that XDP redirects into; zero if XDP cannot send.
    pub target: u32,
    /// The tag that XDP adds.
    pub vlan: u16,
    /// The target takes redirects only on CPUs whose number is below this one. Zero sets no limit.
    pub cpus: u8,
    pub flags: u8,
}

impl Way {
    /// TC can send on the interface.
    pub const BY_TC: u8 = 1 << 0;
    /// The interface has no link header.
    pub const BARE: u8 = 1 << 1;
    /// The target takes a frame that lies in several buffers.
    pub const TAKES_FRAGS: u8 = 1 << 2;
    /// The target depends on the state of a bridge or a bond, so it holds only while the daemon follows that.
    pub const FOLLOWED: u8 = 1 << 3;
    /// The daemon counts the redirects that the target refuses.
    pub const WATCHED: u8 = 1 << 4;

    pub const fn has(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }
}
