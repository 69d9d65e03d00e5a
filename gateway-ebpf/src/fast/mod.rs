//! The fast path's one routine: [`admit`] a packet of an offloaded flow, find its [`next_hop`], [`rewrite`] it and
//! [`send`] it. A step that gives `None` has changed nothing, and leaves the packet to the slow path.

pub mod admit;
pub mod next_hop;
pub mod rewrite;
pub mod send;
