//! Learns an outer address from STUN servers (RFC 8489). It does no I/O and reads no clock.
//!
//! A [`query::Query`] asks one server once. A [`watch::Watch`] keeps asking all of an uplink's servers.

pub mod query;
#[cfg(test)]
mod tests;
pub mod watch;
