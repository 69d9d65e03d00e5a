//! portgate: a NAT gateway whose packets are translated in eBPF.
//!
//! The supported interface is the `portgate` program. The library exports [`main`] alone.
//!
//! # Layers
//!
//! The kernel translates every packet. This crate decides which ports are open, and tells the kernel and the
//! next NAT. From the top down:
//!
//! 1. **Commands.** `cli` parses the command line and prints. `doctor` examines a host, and `lab` builds
//!    networks of namespaces to try the gateway in.
//! 2. **The daemon.** `daemon` has the sockets, timers and signals, and wires the layers below together.
//!    `admin` defines what it says to the commands, the status page and the metrics.
//! 3. **Protocols.** `upnp` and `pcp` are the front ends, which turn a client's request into a command for
//!    the table. `upstream` asks the next NAT for the same ports. They do no I/O and read no clock: each
//!    takes input and the time, and returns what to send.
//! 4. **The table's effects.** `datapath` loads the eBPF programs and writes their maps, `store` keeps the
//!    mappings on disk, and `portlog` records who held which port.
//! 5. **The table.** `table` holds every mapping that was asked for or configured. Policy, quotas, port
//!    choice and expiry are written once, there. It does no I/O of its own either.
//! 6. **Inputs.** `config` is the file, and `host` is the network as netlink reports it. `uplink` resolves
//!    one WAN from the two.
//! 7. **Vocabulary.** `wire` parses and emits messages, `net` has the types for protocols, ports and hosts,
//!    and `text` makes foreign text safe to print.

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
mod uplink;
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
