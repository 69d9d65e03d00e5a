//! Functions that the verifier checks once, on their own.
//!
//! It follows any other function anew at every call, in every state that reaches the call, which
//! multiplies its work and the time that a start takes. The price is a narrow interface: pointers to plain
//! data, the packet, and words. Linux 6.1 takes no such pointer as a map's key or value, so a function
//! copies those to its own stack first: `&{ *key }`.

use aya_ebpf::bindings::__sk_buff;
use gateway_common::counters::DropReason;
use gateway_common::endpoint::{Address, Endpoint};
use gateway_common::mapping::Mapping;
use gateway_common::session::{Direction, Flow, FlowKey, Segment};

use crate::Stop;
use crate::kernel::Skb;
use crate::packet::{End, Headers, Packet};

/// Declares `name` as the way to call `body` across such a boundary. A first parameter `nat` is not passed,
/// since it holds pointers, but fetched again.
macro_rules! alone {
    ($(#[$doc:meta])* $vis:vis fn $name:ident(nat $(, $arg:ident: $kind:ty)*) -> $result:ty = $body:path) => {
        $crate::alone::alone!(@ $(#[$doc])* $vis $name [_: &$crate::maps::Nat,] ($($arg: $kind),*) $result,
            $body(&$crate::maps::Nat::get()?, $($arg),*));
    };
    ($(#[$doc:meta])* $vis:vis fn $name:ident($($arg:ident: $kind:ty),*) -> $result:ty = $body:path) => {
        $crate::alone::alone!(@ $(#[$doc])* $vis $name [] ($($arg: $kind),*) $result, $body($($arg),*));
    };
    (@ $(#[$doc:meta])* $vis:vis $name:ident [$($nat:tt)*] ($($arg:ident: $kind:ty),*) $result:ty, $call:expr) => {
        $(#[$doc])*
        #[inline(always)]
        $vis fn $name($($nat)* $($arg: $kind),*) -> $result {
            #[allow(unused_imports, reason = "a function may have no argument")]
            use $crate::alone::{Argument, Word};
            #[unsafe(export_name = concat!("alone_", stringify!($name), "_", line!()))]
            #[inline(never)]
            extern "C" fn entry($($arg: <$kind as Argument>::Raw),*) -> u32 {
                #[inline(always)]
                fn run($($arg: <$kind as Argument>::Raw),*) -> Option<$result> {
                    // SAFETY: the only caller is below, and holds the reference that each pointer was.
                    $(let $arg = unsafe { <$kind as Argument>::from_raw($arg) }?;)*
                    Some($call)
                }
                run($($arg),*).map_or(0, Word::to_word)
            }
            Word::from_word(entry($($arg.into_raw()),*))
        }
    };
}
pub(crate) use alone;

/// A value that fits a register. As a result, zero stands for a call that could not be made.
pub trait Word {
    fn to_word(self) -> u32;
    fn from_word(word: u32) -> Self;
}

macro_rules! words {
    ($($kind:ty: |$value:pat_param| $to:expr, |$word:pat_param| $from:expr;)*) => {$(
        impl Word for $kind {
            #[inline(always)]
            fn to_word(self) -> u32 {
                let $value = self;
                $to
            }

            #[inline(always)]
            fn from_word($word: u32) -> Self {
                $from
            }
        }
    )*};
}
pub(crate) use words;

const PASSED: u32 = 0x100;
const TAKEN: u32 = 0x101;

words! {
    (): |()| 0, |_| ();
    u32: |word| word, |word| word;
    bool: |truth| truth.into(), |word| word != 0;
    Address: |address| address.0, |word| Self(word);
    Segment: |segment| segment.0, |word| Self(word);
    Direction: |direction| (direction == Self::INBOUND).into(), |word| if word == 0 { Self::OUTBOUND } else { Self::INBOUND };
    End: |end| (end == Self::Source).into(), |word| if word == 0 { Self::Destination } else { Self::Source };
    DropReason: |reason| reason as u32, |word| Self::from_number(word);
    Stop: |stop| if let Self::Dropped(reason) = stop { reason.to_word() } else { TAKEN },
        |word| if word == TAKEN { Self::Taken } else { Self::Dropped(Word::from_word(word)) };
}

impl<E: Word> Word for Result<(), E> {
    #[inline(always)]
    fn to_word(self) -> u32 {
        self.map_or_else(Word::to_word, |()| PASSED)
    }

    #[inline(always)]
    fn from_word(word: u32) -> Self {
        if word == PASSED { Ok(()) } else { Err(Word::from_word(word)) }
    }
}

pub trait Argument: Sized {
    type Raw;

    fn into_raw(self) -> Self::Raw;

    /// The verifier takes any pointer for one that may be null.
    ///
    /// # Safety
    /// `raw` comes from [`Self::into_raw`], and what it borrowed is still borrowed.
    unsafe fn from_raw(raw: Self::Raw) -> Option<Self>;
}

macro_rules! arguments {
    ($($kind:ty: $raw:ty, |$value:ident| $to:expr, $from:expr;)*) => {$(
        impl $crate::alone::Argument for $kind {
            type Raw = $raw;

            #[inline(always)]
            fn into_raw(self) -> $raw {
                let $value = self;
                $to
            }

            #[inline(always)]
            #[allow(unused_unsafe, reason = "words need none")]
            unsafe fn from_raw($value: $raw) -> Option<Self> {
                // SAFETY: the caller's promise.
                unsafe { $from }
            }
        }
    )*};
}
pub(crate) use arguments;

/// Lets references to these types, which hold no pointer, be passed.
macro_rules! plain {
    ($($kind:ty),*) => {$($crate::alone::arguments! {
        &$kind: *const $kind, |value| value, value.as_ref();
        &mut $kind: *mut $kind, |value| value, value.as_mut();
    })*};
}
pub(crate) use plain;

arguments! {
    &Skb: *mut __sk_buff, |skb| skb.raw(), Some(Skb::from_raw(skb));
    u32: u32, |word| word, Some(word);
    bool: u32, |word| word.to_word(), Some(Word::from_word(word));
    Address: u32, |word| word.to_word(), Some(Word::from_word(word));
    Segment: u32, |word| word.to_word(), Some(Word::from_word(word));
    Direction: u32, |word| word.to_word(), Some(Word::from_word(word));
    End: u32, |word| word.to_word(), Some(Word::from_word(word));
}
plain!(Endpoint, FlowKey, Flow, Mapping, Headers, Packet);
