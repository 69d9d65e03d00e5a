//! Shares a pool of addresses among subscribers (RFC 6888). [`allotment`] builds on [`block`], and both on [`holding`].

pub mod allotment;
pub mod block;
pub mod holding;
