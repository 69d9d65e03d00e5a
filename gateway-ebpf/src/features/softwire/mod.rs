//! DS-Lite (RFC 6333): IPv4 in IPv6 (RFC 2473), at either end of the tunnel.
//!
//! The hooks of the WAN and the LANs [`divert`] tunnel packets into the detour, which takes the outer header
//! off. What the kernel routes into the detour gets one.

pub mod aftr;
pub mod b4;
pub mod divert;
pub mod ends;
pub mod fast;
pub mod passed_flow;
mod too_big;
pub mod tunnel;
