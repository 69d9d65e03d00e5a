//! The tables that `nat.max_sessions` sizes, and how their entries move while that changes.
//!
//! During a resize each such table has a *former* one, which nothing writes any more. Every access first moves
//! its key's entry over. So no change is made to a copy that is about to go, and no count is lost.

use aya_ebpf::bindings::BPF_NOEXIST;
use aya_ebpf::maps::HashMap;
use gateway_common::Plain;
use gateway_common::settings::Features;

use super::kernel::{EXISTS, is_on, lookup};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Insert {
    Full,
    Taken,
    Done,
}

words! {
    Insert: |outcome| outcome as u32, |word| match word { 1 => Self::Taken, 2 => Self::Done, _ => Self::Full };
}

/// Inserts into a hash map, unless it has the key.
#[inline(always)]
pub fn insert_new<K, V>(map: &HashMap<K, V>, key: &K, value: &V) -> Insert {
    match map.insert(key, value, BPF_NOEXIST.into()) {
        Ok(()) => Insert::Done,
        Err(EXISTS) => Insert::Taken,
        Err(_) => Insert::Full,
    }
}

/// A table that can be resized while packets use it. Its keys must be on the stack, as those of any map.
pub trait Table: Copy {
    type Key: Plain + Copy;
    type Value: Plain + 'static;

    /// Moves the key's entry from the former table, if there is one. The other methods begin with this.
    fn fetch(self, key: &Self::Key);
    fn get(self, key: &Self::Key) -> Option<&'static Self::Value>;
    /// Inserts the entry, unless the table has the key.
    fn insert(self, key: &Self::Key, value: &Self::Value) -> Insert;
    /// False if there was no entry, as when another CPU has removed it first.
    fn remove(self, key: &Self::Key) -> bool;
    /// Calls `visit` with each entry while it returns true. It may remove entries. A former table is left out.
    fn for_each(self, visit: impl FnMut(&Self::Key, &Self::Value) -> bool);
}

/// Only the CPU whose insert succeeds removes the former entry. If that is gone by then, another CPU has moved
/// the entry before and removed it since, so this copy must not stay.
#[inline(always)]
pub fn fetch_between<K: Plain, V: Plain>(former: &'static HashMap<K, V>, current: &HashMap<K, V>, key: &K) {
    if is_on(Features::FORMER)
        && let Some(value) = lookup(former, key)
        && insert_new(current, key, value) == Insert::Done
        && former.remove(key).is_err()
    {
        let _ = current.remove(key);
    }
}

/// Declares a [`Table`] that is a hash map.
macro_rules! hash_table {
    ($(#[$doc:meta])* $vis:vis $table:ident in $module:ident: $key:ty => $value:ty, $name:literal) => {
        $(#[$doc])*
        $vis const $table: $module::Handle = $module::Handle;

        $vis mod $module {
            use aya_ebpf::maps::HashMap;

            use super::*;
            use $crate::base::kernel;
            use $crate::base::table::{self, Insert, Table};

            map_with_former!(CURRENT, FORMER: HashMap<$key, $value> = $name, kernel::table(), kernel::unpinned_table());

            #[derive(Clone, Copy)]
            pub struct Handle;

            impl Table for Handle {
                type Key = $key;
                type Value = $value;

                #[inline(always)]
                fn fetch(self, key: &$key) {
                    table::fetch_between(&FORMER, &CURRENT, key);
                }

                #[inline(always)]
                fn get(self, key: &$key) -> Option<&'static $value> {
                    self.fetch(key);
                    kernel::lookup(&CURRENT, key)
                }

                #[inline(always)]
                fn insert(self, key: &$key, value: &$value) -> Insert {
                    self.fetch(key);
                    table::insert_new(&CURRENT, key, value)
                }

                #[inline(always)]
                fn remove(self, key: &$key) -> bool {
                    self.fetch(key);
                    CURRENT.remove(key).is_ok()
                }

                #[inline(always)]
                fn for_each(self, visit: impl FnMut(&$key, &$value) -> bool) {
                    kernel::for_each(&CURRENT, visit);
                }
            }
        }
    };
}
