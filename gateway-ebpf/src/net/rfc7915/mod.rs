//! The stateless translation of headers between IPv4 and IPv6 (RFC 7915).

pub mod error_body;
pub mod header;
pub mod transport;
