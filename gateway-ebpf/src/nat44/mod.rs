//! NAT44's slow path, which is complete: it begins sessions, and translates every kind of packet.
//!
//! [`outbound`], [`inbound`] and [`hairpin`] take packets. [`explicit`] and [`peer`] take the daemon's commands.

pub mod arp;
mod broadcast;
pub mod datagram;
pub mod explicit;
mod flow;
mod fragment;
pub mod hairpin;
mod icmp;
pub mod inbound;
mod insertion;
pub mod no_room;
pub mod offload;
pub mod open;
pub mod outbound;
pub mod peer;
pub mod waiting;
