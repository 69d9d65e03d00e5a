//! Memory that is shared with the kernel.
#![allow(unsafe_code)]

use core::cell::UnsafeCell;

use crate::control::Command;
use crate::dslite::{Ends, Passage};
use crate::endpoint::{Address, Endpoint};
use crate::firewall6::{Command6, Filters6, Pinhole, Session, Tuple};
use crate::mapping::{Contact, Mapping};
use crate::monitor::Sample;
use crate::nat64::Prefix;
use crate::pool::{Block, BlockEvent, BlockKey, Division, Holding};
use crate::session::{Flow, FlowKey};
use crate::settings::{Lan, Layout, Settings};
use crate::stand_in::{Identity, StandIn};

/// A word in a map value that other CPUs read and write at the same time.
#[derive(Default)]
#[repr(transparent)]
pub struct Shared<T>(UnsafeCell<T>);

// SAFETY: only eBPF programs share these words, and there an aligned load or store is indivisible. On
// the host the type stays on one thread.
#[cfg(target_arch = "bpf")]
unsafe impl<T> Sync for Shared<T> {}

impl<T: Copy> Shared<T> {
    pub const fn new(value: T) -> Self {
        Self(UnsafeCell::new(value))
    }

    pub fn get(&self) -> T {
        // SAFETY: the pointer comes from a live cell.
        unsafe { self.0.get().read_volatile() }
    }

    pub fn set(&self, value: T) {
        // SAFETY: the pointer comes from a live cell, to whose contents no reference exists.
        unsafe { self.0.get().write_volatile(value) }
    }

    /// Moves the word up to `value`, and leaves its cache line clean if it is there already.
    pub fn raise(&self, value: T)
    where
        T: Ord,
    {
        if self.get() < value {
            self.set(value);
        }
    }

    pub const fn as_ptr(&self) -> *mut T {
        self.0.get()
    }
}

/// A type that crosses the kernel boundary as bytes.
///
/// # Safety
/// The type has no padding, and every bit pattern is a value of it.
pub unsafe trait Plain: Default {}

macro_rules! plain {
    ($($name:ty: $size:literal),*) => {$(
        const _: () = assert!(size_of::<$name>() == $size);
        // SAFETY: a `repr(C)` tree of integers whose size, checked above, is the sum of its fields'.
        unsafe impl Plain for $name {}
    )*};
}

plain!(u32: 4, Endpoint: 8, FlowKey: 16, Flow: 40, Mapping: 64, Contact: 16);
plain!(Layout: 4, Settings: 120, Lan: 6, Command: 208);
plain!(Address: 4, Identity: 24, StandIn: 40, Prefix: 24);
plain!(Ends: 32, Passage: 8);
plain!(Tuple: 40, Session: 40, Pinhole: 32, Filters6: 648, Command6: 56);
plain!(Sample: 156);
plain!(Division: 40, BlockKey: 8, Block: 40, Holding: 52, BlockEvent: 48);
