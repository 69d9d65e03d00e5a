//! Result codes (RFC 6887 §7.4).

use std::fmt;

use super::Lifetime;

/// Any code may arrive, so this is not an enum.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ResultCode(pub u8);

macro_rules! result_codes {
    ($($name:ident = $code:literal,)*) => {
        impl ResultCode {
            $(pub const $name: Self = Self($code);)*
        }

        impl fmt::Display for ResultCode {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                match *self {
                    $(Self::$name => f.write_str(stringify!($name)),)*
                    Self(code) => write!(f, "result code {code}"),
                }
            }
        }
    };
}

result_codes! {
    SUCCESS = 0,
    UNSUPP_VERSION = 1,
    NOT_AUTHORIZED = 2,
    MALFORMED_REQUEST = 3,
    UNSUPP_OPCODE = 4,
    UNSUPP_OPTION = 5,
    MALFORMED_OPTION = 6,
    NETWORK_FAILURE = 7,
    NO_RESOURCES = 8,
    UNSUPP_PROTOCOL = 9,
    USER_EX_QUOTA = 10,
    CANNOT_PROVIDE_EXTERNAL = 11,
    ADDRESS_MISMATCH = 12,
    EXCESSIVE_REMOTE_PEERS = 13,
}

impl ResultCode {
    /// Whether the standard calls this a short-lifetime error: one that passes by itself.
    pub fn is_transient(self) -> bool {
        matches!(self, Self::NETWORK_FAILURE | Self::NO_RESOURCES | Self::USER_EX_QUOTA)
    }

    /// The recommended lifetime of this error. A port that is taken may be free at any moment.
    pub fn error_lifetime(self) -> Lifetime {
        let short = self.is_transient() || self == Self::CANNOT_PROVIDE_EXTERNAL;
        Lifetime(if short { 30 } else { 30 * 60 })
    }
}
