//! NAT64 (RFC 6146), as the stateless translation of RFC 7915 in front of NAT44.
//!
//! An IPv6 host appears to the NAT under its stand-in address.

pub mod edge;
mod error;
pub mod fast;
mod held;
pub mod options;
mod own_error;
pub mod prefix;
pub mod slow;
