//! portgate: a NAT gateway whose packets are translated in eBPF.
//!
//! The supported interface is the `portgate` program. The library exports [`main`] alone.

mod admin;
mod cli;
mod config;
mod daemon;
mod datapath;
mod doctor;
mod host;
mod net;
mod pcp;
mod portlog;
mod store;
mod table;
mod text;
mod upnp;
mod upstream;
mod wire;

/// Shared with this workspace's tests and benchmarks; not an interface for other programs.
#[doc(hidden)]
pub mod lab;

/// What the targets in `fuzz/` call.
#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub mod fuzzing;

pub use cli::main;
