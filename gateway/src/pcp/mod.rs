//! The PCP server and client (RFC 6887). Neither does I/O or reads a clock.

pub mod client;
pub mod server;
#[cfg(test)]
mod simulation;
