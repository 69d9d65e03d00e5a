//! Keeps a lab between commands.
//!
//! A process in the background, the keeper, owns the lab. Commands reach it by an abstract Unix
//! socket that bears the lab's name, so a keeper that is killed leaves no stale file behind.

mod carriers;
mod client;
mod lab;
mod memory;
mod occupants;
mod server;

use std::collections::BTreeMap;
use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixStream};

use anyhow::{Result, ensure};
use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use nix::unistd::geteuid;
use serde::{Deserialize, Serialize};

pub use client::{Starting, names, order, take_down};
pub use memory::require_memory;
pub use occupants::end_after_keeper;
pub use server::Keeper;

use super::layout::Layout;
use super::{PATIENCE, TopologyFile};

const SOCKET_PREFIX: &str = "portgate/lab/";

#[derive(Serialize, Deserialize)]
pub enum Request {
    Describe,
    Down,
    Restart {
        host: String,
    },
    /// Without a host, it is about every end of the link.
    Cut {
        link: String,
        host: Option<String>,
        is_cut: bool,
    },
}

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum Answer {
    Kept(Box<Kept>),
    Starting { starting: u32 },
    Failed { error: String, is_bad_config: bool },
    Done,
}

/// What `portgate lab status` reports.
#[derive(Serialize, Deserialize)]
pub struct Status {
    pub name: String,
    /// The name of the scenario, or of the file.
    pub scenario: String,
    /// The keeper's process id.
    pub pid: u32,
    #[serde(flatten)]
    pub layout: Layout,
    /// What the lab does otherwise than its file asks.
    #[serde(default)]
    pub notes: Vec<String>,
}

/// What a keeper holds.
#[derive(Serialize, Deserialize)]
pub struct Kept {
    pub status: Status,
    /// The file is absent if the keeper is of a release that had no topology files.
    pub file: Option<TopologyFile>,
    /// For each host, the keeper's descriptors of its network and its mounts.
    descriptors: BTreeMap<String, (i32, i32)>,
    /// The same for the switch of each link.
    #[serde(default)]
    switches: BTreeMap<String, (i32, i32)>,
}

fn address(name: &str) -> io::Result<SocketAddr> {
    SocketAddr::from_abstract_name(format!("{SOCKET_PREFIX}{name}"))
}

/// An abstract socket has no permissions, so each end checks who the other is.
fn admit(stream: &UnixStream) -> Result<()> {
    ensure!(getsockopt(stream, PeerCredentials)?.uid() == geteuid().as_raw(), "it belongs to another user");
    stream.set_write_timeout(Some(PATIENCE))?;
    Ok(stream.set_read_timeout(Some(PATIENCE))?)
}
