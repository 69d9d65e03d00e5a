//! Finds, inserts and removes the entries of a [slot table](gateway_common::slots), with no lock.
//!
//! Every insert and removal takes effect by one compare-and-swap on the header of the key's home. That fails if
//! the header has changed since the search for the key, so two CPUs cannot both insert one key.

use aya_ebpf::maps::{Array, HashMap};
use gateway_common::Plain;
use gateway_common::slots::{Header, Key, REACH, Slot, distance, slots_for, stop_at};

use super::context::seed;
use super::kernel::{
    atomic_add, atomic_and, checked, compare_and_swap, fetch_or, fill_slot, for_each, lookup, opaque, random,
    repeat,
};
use super::table::Insert;

/// Another CPU must change the same header during each attempt for a removal to fail. An insert has two attempts, one
/// in the array and one in the overflow.
const REMOVAL_ATTEMPTS: u32 = 4;

/// Where a search has ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Place(u32);

impl Place {
    pub const ABSENT: Self = Self(0);
    /// The overflow has the entry, if anything does.
    const OVERFLOW: Self = Self(1);

    const fn slot(index: u32) -> Self {
        Self(index + 2)
    }

    /// The index lies beyond any array unless the place is a slot's.
    const fn index(self) -> u32 {
        self.0.wrapping_sub(Self::slot(0).0)
    }

    pub const fn is_slot(self) -> bool {
        self.0 >= Self::slot(0).0
    }
}

words! {
    Place: |place| place.0, |word| Self(word);
}

/// The two maps of a slot table.
pub struct Slots<K: Key + 'static, V: 'static> {
    pub array: &'static Array<Slot<K, V>>,
    pub overflow: &'static HashMap<K, V>,
    pub homes: u32,
}

impl<K: Key, V: Plain> Slots<K, V> {
    /// The index of the key's home, and that slot. `None` if the table has no array.
    #[inline(always)]
    fn home(&self, words: &K::Words) -> Option<(u32, &'static Slot<K, V>)> {
        (self.homes != 0).then_some(())?;
        let index = K::home(words, seed()?, self.homes);
        Some((index, self.array.get(index)?))
    }

    /// The key's home, whether that holds the key or not.
    #[inline(always)]
    pub fn home_of(&self, key: &K) -> Option<&'static Slot<K, V>> {
        self.home(&key.words()).map(|(_, home)| home)
    }

    /// The key's slot, if that is its home, as it is for most keys.
    #[inline(always)]
    pub fn at_home(&self, key: &K) -> Option<&'static Slot<K, V>> {
        let words = &key.words();
        self.home(words)
            .map(|(_, home)| home)
            .filter(|home| Header(home.header.get()).lists(0) && holds(home, words))
    }

    /// The slot at this stop of a home's reach. The sum is made here, or the compiler would keep all of them on the stack.
    #[inline(always)]
    fn near(&self, home: u32, stop: u32) -> Option<&'static Slot<K, V>> {
        self.array.get((opaque(home.into()) as u32).wrapping_add(distance(stop)))
    }

    /// The stop of the key's slot, and that slot.
    #[inline(always)]
    fn probe(&self, words: &K::Words, home: u32, header: Header) -> Option<(u32, &'static Slot<K, V>)> {
        header.lists_any().then_some(())?;
        for stop in 0..REACH {
            if header.lists(stop) {
                let slot = self.near(home, stop)?;
                if holds(slot, words) {
                    return Some((stop, slot));
                }
            }
        }
        None
    }

    #[inline(always)]
    pub fn find(&self, key: &K) -> Place {
        let words = &key.words();
        let Some((index, home)) = self.home(words) else { return Place::OVERFLOW };
        let header = Header(home.header.get());
        match self.probe(words, index, header) {
            Some((stop, _)) => Place::slot(index + distance(stop)),
            None if header.has_overflowed() => Place::OVERFLOW,
            None => Place::ABSENT,
        }
    }

    /// The slot at this place, if the place is one.
    #[inline(always)]
    pub fn slot(&self, place: Place) -> Option<&'static Slot<K, V>> {
        Some(checked(self.array.get(place.index())?))
    }

    #[inline(always)]
    pub fn value(&self, place: Place, key: &K) -> Option<&'static V> {
        if place == Place::OVERFLOW {
            lookup(self.overflow, key)
        } else {
            self.slot(place).map(|it| &it.value)
        }
    }

    /// Takes the nearest free slot that the home reaches. Nobody finds it there until the home lists it.
    #[inline(always)]
    fn reserve(&self, home: u32) -> Option<(u32, &'static Slot<K, V>)> {
        for stop in 0..REACH {
            let slot = self.near(home, stop)?;
            if !Header(slot.header.get()).is_occupied()
                && !Header(fetch_or(&slot.header, Header::OCCUPIED)).is_occupied()
            {
                return Some((stop, slot));
            }
        }
        None
    }

    /// Inserts into the array. `None` leaves the entry to the overflow. `find` is the table's one copy of [`Self::find`].
    /// Without it, the search is inlined.
    #[inline(always)]
    pub fn insert_in_array(&self, key: &K, value: &V, find: Option<fn(&K) -> Place>) -> Option<Insert> {
        let words = &key.words();
        let (index, home) = self.home(words)?;
        let (stop, slot) = self.reserve(index)?;
        fill_slot(slot, words, value);
        let header = Header(home.header.get());
        // Only the hash map can tell whether another CPU is inserting this key there.
        let is_taken = !header.has_overflowed()
            && match find {
                Some(find) => header.lists_any() && find(key).is_slot(),
                None => self.probe(words, index, header).is_some(),
            };
        if !is_taken
            && !header.has_overflowed()
            && compare_and_swap(&home.header, header.0, header.toggled(stop).0)
        {
            return Some(Insert::Done);
        }
        atomic_and(&slot.header, !Header::OCCUPIED);
        is_taken.then_some(Insert::Taken)
    }

    /// Has the key's home count one more entry in the overflow. From then on, no entry of that home enters the array.
    #[inline(always)]
    pub fn announce_overflow(&self, key: &K) -> bool {
        let Some((_, home)) = self.home(&key.words()) else { return true };
        let header = Header(home.header.get());
        header.with_one_more_overflowed().is_some_and(|it| compare_and_swap(&home.header, header.0, it.0))
    }

    /// Undoes [`Self::announce_overflow`].
    #[inline(always)]
    pub fn retract_overflow(&self, key: &K) {
        if let Some((_, home)) = self.home(&key.words()) {
            atomic_add(&home.header, Header::ONE_OVERFLOWED.wrapping_neg());
        }
    }

    /// Removes the entry that a search has found at this place, if it is still there.
    #[inline(always)]
    pub fn remove(&self, key: &K, place: Place) -> bool {
        let words = &key.words();
        let Some((index, home)) = self.home(words) else { return self.overflow.remove(key).is_ok() };
        let Some(slot) = self.slot(place) else {
            let removed = place == Place::OVERFLOW && self.overflow.remove(key).is_ok();
            if removed {
                atomic_add(&home.header, Header::ONE_OVERFLOWED.wrapping_neg());
            }
            return removed;
        };
        let stop = stop_at(place.index().wrapping_sub(index));
        for _ in 0..REMOVAL_ATTEMPTS {
            let header = Header(home.header.get());
            if !header.lists(stop) || !holds(slot, words) {
                break;
            } else if compare_and_swap(&home.header, header.0, header.toggled(stop).0) {
                atomic_and(&slot.header, !Header::OCCUPIED);
                return true;
            }
        }
        false
    }
}

#[inline(always)]
fn holds<K: Key, V>(slot: &Slot<K, V>, wanted: &K::Words) -> bool {
    let stored = slot.key.get();
    stored.as_ref().iter().zip(wanted.as_ref()).fold(0, |difference, (one, other)| difference | one ^ other)
        == 0
}

/// As [`Table::for_each`](super::table::Table::for_each). `maps` is called anew in each round, because the verifier
/// loses track of a map that a closure has captured.
#[inline(always)]
pub fn visit_all<K: Key + 'static, V: Plain + 'static>(
    maps: impl Fn() -> Slots<K, V>,
    mut visit: impl FnMut(&K, &V) -> bool,
) {
    /// The most rounds that the kernel gives a loop.
    const MOST_ROUNDS: u32 = 1 << 23;
    let len = slots_for(maps().homes);
    // A search may stop early, so the next one must not begin at the same slot.
    let start = random() % len;
    repeat(
        len.min(MOST_ROUNDS),
        #[inline(always)]
        |round| {
            let maps = maps();
            match maps.array.get((start + round) % slots_for(maps.homes)) {
                Some(slot) if Header(slot.header.get()).is_occupied() => {
                    visit(&K::from_words(slot.key.get()), &slot.value)
                }
                _ => true,
            }
        },
    );
    for_each(maps().overflow, visit);
}

/// Declares a [`Table`](super::table::Table) that is a slot table. Its routines are global functions, which are
/// verified once in each program, and they share one search, since a start takes as long as the code is large. The sizes
/// are those of its array and of the former one.
macro_rules! slot_table {
    (
        $(#[$doc:meta])* $table:ident in $module:ident: $key:ty => $value:ty,
        $name:literal, $array:literal, $homes:expr, $former_homes:expr
    ) => {
        $(#[$doc])*
        pub const $table: $module::Handle = $module::Handle;

        pub mod $module {
            use aya_ebpf::bindings::BPF_F_MMAPABLE;
            use aya_ebpf::maps::{Array, HashMap};
            use gateway_common::settings::Features;
            use gateway_common::slots::Slot;

            use super::*;
            use $crate::base::kernel;
            use $crate::base::slots::{self, Place, Slots};
            use $crate::base::table::{Insert, Table};

            // The daemon maps the array to read it. The flag also aligns the slots to a page, and so to cache lines.
            map_with_former!(
                ARRAY, FORMER_ARRAY: Array<Slot<$key, $value>> = $array,
                Array::pinned(1, BPF_F_MMAPABLE), Array::with_max_entries(1, 0)
            );
            map_with_former!(
                OVERFLOW, FORMER_OVERFLOW: HashMap<$key, $value> = $name, kernel::table(), kernel::unpinned_table()
            );

            #[inline(always)]
            pub fn maps() -> Slots<$key, $value> {
                Slots { array: &ARRAY, overflow: &OVERFLOW, homes: kernel::size($homes) }
            }

            global_fn!(
                pub fn find(key: &$key) -> Place {
                    maps().find(key)
                }
            );

            /// As [`Table::insert`], for a key that has no former entry.
            #[inline(always)]
            pub fn insert(key: &$key, value: &$value) -> Insert {
                or_overflow(insert_in_array(key, value), key, value)
            }

            /// Finishes an insert that has had this outcome in the array.
            #[inline(always)]
            fn or_overflow(outcome: Insert, key: &$key, value: &$value) -> Insert {
                if outcome != Insert::Full {
                    return outcome;
                }
                if !announce_overflow(key) {
                    return Insert::Full;
                }
                // The hash map is given the caller's own value, so that no frame holds a second copy.
                let outcome = if find(key).is_slot() {
                    Insert::Taken
                } else {
                    $crate::base::table::insert_new(&OVERFLOW, key, value)
                };
                if outcome != Insert::Done {
                    retract_overflow(key);
                }
                outcome
            }

            global_fn!(
                fn insert_in_array(key: &$key, value: &$value) -> Insert {
                    maps().insert_in_array(key, value, Some(find)).unwrap_or(Insert::Full)
                }
            );

            global_fn!(
                fn announce_overflow(key: &$key) -> bool {
                    maps().announce_overflow(key)
                }
            );

            global_fn!(
                fn retract_overflow(key: &$key) {
                    maps().retract_overflow(key);
                }
            );

            global_fn!(
                fn remove(key: &$key, place: Place) -> bool {
                    maps().remove(&{ *key }, place)
                }
            );

            /// The loader leaves these functions out unless the tables are being resized.
            mod former {
                use super::*;

                #[inline(always)]
                fn maps() -> Slots<$key, $value> {
                    Slots { array: &FORMER_ARRAY, overflow: &FORMER_OVERFLOW, homes: kernel::size($former_homes) }
                }

                global_fn!(
                    fn find(key: &$key) -> Place {
                        maps().find(key)
                    }
                );

                global_fn!(
                    fn remove(key: &$key, place: Place) -> bool {
                        maps().remove(&{ *key }, place)
                    }
                );

                global_fn!(
                    /// This insert has a search of its own, since the deepest lookup leaves no stack for a further call.
                    fn insert_in_new_array(key: &$key, value: &$value) -> Insert {
                        super::maps().insert_in_array(key, value, None).unwrap_or(Insert::Full)
                    }
                );

                global_fn!(
                    /// As [`fetch_between`]($crate::base::table::fetch_between).
                    pub fn fetch(key: &$key) {
                        let key = &{ *key };
                        if let Some(value) = maps().value(find(key), key)
                            && or_overflow(insert_in_new_array(key, value), key, value) == Insert::Done
                            && !remove(key, find(key))
                        {
                            super::remove(key, super::find(key));
                        }
                    }
                );
            }

            #[derive(Clone, Copy)]
            pub struct Handle;

            impl Table for Handle {
                type Key = $key;
                type Value = $value;

                #[inline(always)]
                fn fetch(self, key: &$key) {
                    if kernel::is_on(Features::FORMER) {
                        former::fetch(key);
                    }
                }

                #[inline(always)]
                fn get(self, key: &$key) -> Option<&'static $value> {
                    self.fetch(key);
                    maps().value(find(key), key)
                }

                #[inline(always)]
                fn insert(self, key: &$key, value: &$value) -> Insert {
                    self.fetch(key);
                    insert(key, value)
                }

                #[inline(always)]
                fn remove(self, key: &$key) -> bool {
                    self.fetch(key);
                    remove(key, find(key))
                }

                #[inline(always)]
                fn for_each(self, visit: impl FnMut(&$key, &$value) -> bool) {
                    slots::visit_all(maps, visit);
                }
            }
        }
    };
}
