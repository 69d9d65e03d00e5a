//! Topologies in network namespaces, for the demo, the tests and the benchmarks.
//!
//! A [`Topology`] describes hosts and links, and builds a [`Lab`]. It comes from a [`TopologyFile`], as each
//! [`Scenario`] does. Each host is a [`Namespace`]; some run a [`Gateway`], which is a real `portgate run`.
//!
//! Nothing in a lab has a name on the machine. Namespaces are held by descriptors, files live on
//! mounts inside them, and processes die with their parent. So the kernel removes a lab however its
//! owner ends, and labs cannot collide.

mod affinity;
mod built;
pub(crate) mod capture;
mod clat;
mod commands;
mod control_point;
mod delay_line;
pub(crate) mod demo;
pub(crate) mod drawing;
mod dslite;
mod file;
mod firewall6;
mod gateway;
pub(crate) mod keeper;
pub(crate) mod layout;
mod line;
mod links;
mod miniupnpd;
mod namespace;
mod nat64;
mod packet_socket;
mod parallel;
mod plan;
mod process;
mod qdiscs;
mod scenario;
mod script;
mod siit;
mod sockets;
mod softwire;
mod stacks;
mod supervisor;
mod switch;
mod topology;
mod traffic;
mod uplinks;
mod upnp_router;
mod waves;

use std::time::{Duration, Instant};

use anyhow::{Result, bail};

pub use crate::config::{ConfigError, read_toml};
pub use crate::host::Offload;
pub use crate::host::descriptors::allow_many_descriptors;
pub use affinity::{Pinned, StartingLine, cores, on_two_cores};
pub use built::Lab;
pub use control_point::{ControlPoint, Elements, PortMapping};
pub use dslite::{AFTR, B4};
pub use file::TopologyFile;
pub use firewall6::{PUBLIC6, REMOTE6};
pub use gateway::Gateway;
pub use line::{CARRIER_LAN6, HOME_WAN6};
pub use miniupnpd::Miniupnpd;
pub use namespace::{Namespace, require_root};
pub use nat64::{CLIENT6, HOME_LAN6, embedded};
pub use process::{Process, cached_tool, peer_program, stdout_of};
pub use scenario::{CARRIER_LAN, CLIENT, HOME_LAN, HOME_WAN, PUBLIC, REMOTE, Scenario};
pub use script::Script;
pub use siit::{PUBLISHED, SIIT_PREFIX, under_siit_prefix};
pub use softwire::{BR, BR_PREFIX, Customer, MAP_RULE, Method, SHARED, under_br_prefix};
pub use supervisor::supervise_if_asked;
pub use topology::{Links, Topology};
pub use traffic::exchange;
pub use uplinks::{LTE, LTE_ROUTER, SERVER};
pub use upnp_router::{BEHIND_ROUTER, ROUTER_LAN};

/// How long the lab waits for what must happen. It is generous, for the sake of loaded machines.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// Polls until `reached` holds. `what` completes "gave up waiting for".
pub fn wait_for(what: &str, reached: impl FnMut() -> Result<bool>) -> Result<()> {
    wait_within(PATIENCE, what, reached)
}

fn wait_within(limit: Duration, what: &str, mut reached: impl FnMut() -> Result<bool>) -> Result<()> {
    let deadline = Instant::now() + limit;
    let mut pause = Duration::from_millis(5);
    while !reached()? {
        if Instant::now() > deadline {
            bail!("gave up waiting for {what} after {} s", limit.as_secs());
        }
        std::thread::sleep(pause);
        pause = (pause * 2).min(Duration::from_millis(100));
    }
    Ok(())
}
