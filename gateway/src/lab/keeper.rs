//! Keeps a lab between commands.
//!
//! A process in the background, the keeper, owns the lab. Commands reach it by an abstract Unix
//! socket that bears the lab's name, so a keeper that is killed leaves no stale file behind.

use std::collections::BTreeMap;
use std::fs;
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::{Signal, kill};
use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use nix::sys::stat::fstat;
use nix::unistd::{Pid, geteuid};
use serde::{Deserialize, Serialize};

use super::layout::Layout;
use super::{Lab, Namespace, PATIENCE, PUBLIC, Scenario, require_root};

#[derive(Serialize, Deserialize)]
enum Request {
    Describe,
    Down,
}

/// What `portgate lab status` reports.
#[derive(Serialize, Deserialize)]
pub struct Status {
    pub name: String,
    pub scenario: String,
    /// The keeper's process id.
    pid: u32,
    #[serde(flatten)]
    pub layout: Layout,
}

/// A keeper's answer.
#[derive(Serialize, Deserialize)]
pub struct Kept {
    pub status: Status,
    /// For each host, the keeper's descriptors of its network and its mounts.
    descriptors: BTreeMap<String, (i32, i32)>,
}

impl Kept {
    /// Asks the keeper of the lab `name` what it holds.
    pub fn find(name: &str) -> Result<Self> {
        serde_json::from_reader(ask(name, &Request::Describe)?).context("the lab's keeper did not answer")
    }

    pub fn host(&self, name: &str) -> Option<Result<Namespace>> {
        let path = |descriptor| format!("/proc/{}/fd/{descriptor}", self.status.pid);
        self.descriptors.get(name).map(|&(network, mounts)| Namespace::open(&path(network), &path(mounts)))
    }
}

/// Removes the lab `name`, and returns once it is gone.
pub fn take_down(name: &str) -> Result<()> {
    io::copy(&mut ask(name, &Request::Down)?, &mut io::sink()).context("the lab's keeper did not finish")?;
    Ok(())
}

/// The owner of a kept lab.
pub struct Keeper {
    name: String,
    scenario: Scenario,
    lab: Lab,
    listener: UnixListener,
}

impl Keeper {
    /// Claims the name, then builds the lab.
    pub fn new(name: &str, scenario: Scenario, program: &Path) -> Result<Self> {
        require_root()?;
        let listener = match UnixListener::bind_addr(&address(name)?) {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => {
                bail!(
                    "the lab '{name}' is up already: run `portgate lab down --name {name}`, or pick another --name"
                )
            }
            other => other?,
        };
        let lab = scenario.topology().start(program)?;
        lab.gateway("home").wait_for_public_address(PUBLIC)?;
        Ok(Self { name: name.into(), scenario, lab, listener })
    }

    /// Answers commands until one takes the lab down.
    pub fn serve(self) -> Result<()> {
        loop {
            let (stream, _) = self.listener.accept()?;
            match read_request(&stream) {
                Ok(Request::Describe) => drop(serde_json::to_writer(&stream, &self.describe())),
                Ok(Request::Down) => {
                    // The stream closes last, which tells the caller that all is gone.
                    end_residents(&self.lab)?;
                    drop(self);
                    return Ok(());
                }
                Err(_) => {}
            }
        }
    }

    fn describe(&self) -> Kept {
        let descriptors = self.lab.hosts.iter().map(|(name, host)| {
            (name.clone(), (host.network_descriptor().as_raw_fd(), host.mounts_descriptor().as_raw_fd()))
        });
        let (name, scenario) = (self.name.clone(), self.scenario.name().into());
        let status = Status { name, scenario, pid: std::process::id(), layout: Layout::of(&self.lab) };
        Kept { status, descriptors: descriptors.collect() }
    }
}

fn address(name: &str) -> io::Result<SocketAddr> {
    SocketAddr::from_abstract_name(format!("portgate/lab/{name}"))
}

fn ask(name: &str, request: &Request) -> Result<UnixStream> {
    require_root()?;
    let mut stream = match UnixStream::connect_addr(&address(name)?) {
        Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => {
            bail!("no lab named '{name}' is up: start one with `portgate lab up cascade --name {name}`")
        }
        other => other?,
    };
    admit(&stream).with_context(|| format!("cannot use the lab '{name}'"))?;
    stream.write_all(&serde_json::to_vec(request)?)?;
    stream.shutdown(std::net::Shutdown::Write)?;
    Ok(stream)
}

fn read_request(stream: &UnixStream) -> Result<Request> {
    admit(stream)?;
    Ok(serde_json::from_reader(stream)?)
}

/// An abstract socket has no permissions, so each end checks who the other is.
fn admit(stream: &UnixStream) -> Result<()> {
    ensure!(getsockopt(stream, PeerCredentials)?.uid() == geteuid().as_raw(), "it belongs to another user");
    Ok(stream.set_read_timeout(Some(PATIENCE))?)
}

/// Kills what `lab exec` left running inside the lab's hosts, since it would keep them alive.
fn end_residents(lab: &Lab) -> Result<()> {
    let hosts = lab.hosts.iter().map(|(_, host)| fstat(host.network_descriptor()));
    let hosts = hosts.map(|stat| stat.map(|it| (it.st_dev, it.st_ino))).collect::<Result<Vec<_>, _>>()?;
    for entry in fs::read_dir("/proc")?.flatten() {
        let Some(pid) = entry.file_name().to_str().and_then(|name| name.parse().ok()) else { continue };
        if fs::metadata(entry.path().join("ns/net")).is_ok_and(|it| hosts.contains(&(it.dev(), it.ino()))) {
            // It may have ended by itself meanwhile.
            let _ = kill(Pid::from_raw(pid), Signal::SIGKILL);
        }
    }
    Ok(())
}
