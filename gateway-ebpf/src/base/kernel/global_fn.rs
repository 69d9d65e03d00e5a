//! Global functions, which the verifier checks once, on their own.
//!
//! The verifier follows any other function anew at every call, in every state that reaches the call, which
//! multiplies its work and the time that a start takes. The price is a narrow interface: at most five
//! arguments, which are the packet, words, or pointers to plain data. Linux 6.1 takes no such pointer as a map's
//! key or value, so a global function copies those to its own stack first: `&{ *key }`.

use gateway_common::Plain;
use gateway_common::account::{Lane, SessionTable};
use gateway_common::capture::Tap;
use gateway_common::counters::DropReason;
use gateway_common::endpoint::Address;
use gateway_common::queue::Stamp;
use gateway_common::session::{Direction, Segment, State};

/// Makes the function that it wraps a global one. Callers see the signature as it is written.
///
/// A first parameter of type `&Context` holds pointers, so it is not passed. The function fetches its own.
macro_rules! global_fn {
    (
        $(#[$doc:meta])*
        $vis:vis fn $name:ident($cx:ident: &Context $(, $arg:ident: $kind:ty)* $(,)?) $(-> $result:ty)? $body:block
    ) => {
        $(#[$doc])*
        #[inline(always)]
        $vis fn $name(_: &Context, $($arg: $kind),*) $(-> $result)? {
            #[inline(always)]
            fn global_body($cx: &Context, $($arg: $kind),*) $(-> $result)? $body
            global_fn!(@call $name($($arg: $kind),*) global_body(&Context::get()?, $($arg),*))
        }
    };
    ($(#[$doc:meta])* $vis:vis fn $name:ident($($arg:ident: $kind:ty),* $(,)?) $(-> $result:ty)? $body:block) => {
        $(#[$doc])*
        #[inline(always)]
        $vis fn $name($($arg: $kind),*) $(-> $result)? {
            #[inline(always)]
            fn global_body($($arg: $kind),*) $(-> $result)? $body
            global_fn!(@call $name($($arg: $kind),*) global_body($($arg),*))
        }
    };
    (@call $name:ident($($arg:ident: $kind:ty),*) $call:expr) => {{
        use $crate::base::kernel::global_fn as abi;
        // The loader knows by the module's path which feature a function belongs to. Profiles show the name alone.
        #[unsafe(export_name = concat!(module_path!(), "::", stringify!($name)))]
        #[inline(never)]
        extern "C" fn $name($($arg: <$kind as abi::Argument>::Raw),*) -> u32 {
            #[inline(always)]
            fn convert($($arg: <$kind as abi::Argument>::Raw),*) -> Option<u32> {
                // SAFETY: the only caller is below, and holds the reference that each pointer was.
                $(let $arg = unsafe { <$kind as abi::Argument>::from_raw($arg) }?;)*
                Some(abi::Word::to_word($call))
            }
            convert($($arg),*).unwrap_or(0)
        }
        abi::Word::from_word($name($(abi::Argument::into_raw($arg)),*))
    }};
}

/// A value that fits a register. As a result, zero stands for a call that could not be made.
pub trait Word {
    fn to_word(self) -> u32;
    fn from_word(word: u32) -> Self;
}

/// A word that stays below [`OK`], and so can be either side of a `Result`.
pub trait SmallWord: Word {}

const OK: u32 = 1 << 9;

impl<T: SmallWord, E: SmallWord> Word for Result<T, E> {
    #[inline(always)]
    fn to_word(self) -> u32 {
        self.map_or_else(E::to_word, |value| OK + value.to_word())
    }

    #[inline(always)]
    fn from_word(word: u32) -> Self {
        if word >= OK { Ok(T::from_word(word - OK)) } else { Err(E::from_word(word)) }
    }
}

pub trait Argument: Sized {
    type Raw;

    fn into_raw(self) -> Self::Raw;

    /// `None` for a null pointer, which the verifier assumes that any pointer may be.
    ///
    /// # Safety
    /// `raw` comes from [`Self::into_raw`], and what it borrowed is still borrowed.
    unsafe fn from_raw(raw: Self::Raw) -> Option<Self>;
}

impl<T: Plain> Argument for &T {
    type Raw = *const T;

    #[inline(always)]
    fn into_raw(self) -> *const T {
        self
    }

    #[inline(always)]
    unsafe fn from_raw(raw: *const T) -> Option<Self> {
        // SAFETY: the pointer is a live shared borrow, as the caller promises.
        unsafe { raw.as_ref() }
    }
}

impl<T: Plain> Argument for &mut T {
    type Raw = *mut T;

    #[inline(always)]
    fn into_raw(self) -> *mut T {
        self
    }

    #[inline(always)]
    unsafe fn from_raw(raw: *mut T) -> Option<Self> {
        // SAFETY: the pointer is a live exclusive borrow, as the caller promises.
        unsafe { raw.as_mut() }
    }
}

/// Lets each type be a global function's argument or result, given its two conversions.
macro_rules! words {
    ($($kind:ty: |$value:pat_param| $to:expr, |$word:pat_param| $from:expr;)*) => {$(
        impl $crate::base::kernel::global_fn::Word for $kind {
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

        impl $crate::base::kernel::global_fn::Argument for $kind {
            type Raw = u32;

            #[inline(always)]
            fn into_raw(self) -> u32 {
                $crate::base::kernel::global_fn::Word::to_word(self)
            }

            #[inline(always)]
            unsafe fn from_raw(word: u32) -> Option<Self> {
                Some($crate::base::kernel::global_fn::Word::from_word(word))
            }
        }
    )*};
}

words! {
    (): |()| 0, |_| ();
    u32: |word| word, |word| word;
    bool: |truth| truth.into(), |word| word != 0;
    Address: |address| address.0, |word| Self(word);
    Segment: |segment| segment.0, |word| Self(word);
    Direction: |direction| (direction == Self::INBOUND).into(),
        |word| if word == 0 { Self::OUTBOUND } else { Self::INBOUND };
    State: |state| state.0, |word| Self(word);
    Tap: |tap| tap.0, |word| Self(word);
    Lane: |lane| lane.0, |word| Self(word);
    Stamp: |stamp| stamp.0.into(), |word| Self(word as u16);
    SessionTable: |table| table as u32, |word| if word == 0 { Self::Nat } else { Self::Firewall6 };
    DropReason: |reason| reason as u32, |word| Self::from_number(word);
}

impl SmallWord for () {}
impl SmallWord for bool {}
impl SmallWord for DropReason {}
