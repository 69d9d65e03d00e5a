//! Memory that is shared with the kernel.
#![allow(unsafe_code)]

use core::cell::UnsafeCell;

use zerocopy::{FromBytes, IntoBytes};

/// A word in a map value that other CPUs read and write at the same time.
#[derive(Default, FromBytes, IntoBytes)]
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

/// A type that crosses the kernel boundary as bytes. It has no padding, and every bit pattern is a value of it.
///
/// The compiler checks both when the type derives zerocopy's two traits.
pub trait Plain: FromBytes + IntoBytes {}

impl<T: FromBytes + IntoBytes> Plain for T {}
