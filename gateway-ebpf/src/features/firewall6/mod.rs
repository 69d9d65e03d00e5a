//! The IPv6 firewall (RFC 6092). "REC" numbers are that RFC's.
//!
//! It judges only what crosses the WAN and is forwarded. The gateway's own packets, which include those of
//! a DS-Lite tunnel, pass as they are.

mod annex;
pub mod commands;
mod contact;
pub mod fast;
mod fragment;
mod icmp;
mod open;
mod packet;
mod perimeter;
mod pinhole;
mod policy;
mod removal;
mod room;
mod session;
pub mod slow;
mod terms;
