//! A command's side of the keeper's socket.

use std::collections::BTreeSet;
use std::fs;
use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;

use anyhow::{Context, Result, bail};

use super::{Answer, Kept, Request, SOCKET_PREFIX, address, admit};
use crate::config::{ConfigError, nearest};
use crate::lab::layout::{Host, Link};
use crate::lab::{Namespace, PATIENCE, require_root};

/// A message lists no more names than this.
const MAX_CHOICES: usize = 12;

#[derive(Debug, thiserror::Error)]
#[error("the lab '{name}' is still starting")]
pub struct Starting {
    name: String,
    /// The process of the lab's keeper.
    pub pid: u32,
}

impl Kept {
    /// Asks the keeper of the lab `name` what it holds.
    pub fn find(name: &str) -> Result<Self> {
        match ask(name, &Request::Describe)? {
            Some(Answer::Kept(kept)) => Ok(*kept),
            _ => bail!("the lab's keeper did not answer"),
        }
    }

    pub fn host(&self, name: &str) -> Result<&Host, ConfigError> {
        choose("the lab has no host", name, &self.status.layout.hosts, |host| &host.name)
    }

    pub fn link(&self, name: &str) -> Result<&Link, ConfigError> {
        choose("the lab has no link", name, &self.status.layout.links, |link| &link.name)
    }

    /// Checks that the link is there, and has an end in `host`.
    pub fn require_end(&self, link: &str, host: Option<&str>) -> Result<(), ConfigError> {
        let (ends, lack) = (&self.link(link)?.ends, format!("the link {link} has no end in"));
        host.map_or(Ok(()), |host| choose(&lack, host, ends, |end| &end.host).map(drop))
    }

    pub fn namespace_of(&self, host: &str) -> Result<Namespace> {
        self.open(self.descriptors.get(&self.host(host)?.name))
    }

    pub fn switch_of(&self, link: &str) -> Result<Namespace> {
        self.open(self.switches.get(&self.link(link)?.name))
    }

    fn open(&self, descriptors: Option<&(i32, i32)>) -> Result<Namespace> {
        let (network, mounts) = descriptors.context("the lab's keeper does not hold it")?;
        let path = |descriptor| format!("/proc/{}/fd/{descriptor}", self.status.pid);
        Namespace::open(&path(network), &path(mounts))
    }
}

/// Has the keeper of the lab `name` do something, and waits until it is done.
pub fn order(name: &str, request: &Request) -> Result<()> {
    ask(name, request)?.map(drop).context("the lab's keeper did not answer")
}

/// Removes the lab `name`, and returns once it is gone.
pub fn take_down(name: &str) -> Result<()> {
    ask(name, &Request::Down).map(drop)
}

/// The names of the labs that are up, or starting.
pub fn names() -> Result<BTreeSet<String>> {
    let sockets = fs::read("/proc/thread-self/net/unix").context("cannot list the Unix sockets")?;
    let prefix = format!(" @{SOCKET_PREFIX}");
    let names = String::from_utf8_lossy(&sockets);
    Ok(names.lines().filter_map(|line| Some(line.split_once(&prefix)?.1.to_owned())).collect())
}

/// A keeper that ends hangs up without an answer.
fn ask(name: &str, request: &Request) -> Result<Option<Answer>> {
    require_root()?;
    let mut stream = match UnixStream::connect_addr(&address(name)?) {
        Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => {
            bail!("no lab named '{name}' is up: start one with `portgate lab up cascade --name {name}`")
        }
        other => other?,
    };
    admit(&stream).with_context(|| format!("cannot use the lab '{name}'"))?;
    // A restart waits for the old daemon to end, and then for the verifier.
    stream.set_read_timeout(Some(6 * PATIENCE))?;
    stream.write_all(&serde_json::to_vec(request)?)?;
    stream.shutdown(std::net::Shutdown::Write)?;
    let mut answer = Vec::new();
    stream.read_to_end(&mut answer).context("the lab's keeper did not answer")?;
    if answer.is_empty() {
        return Ok(None);
    }
    match serde_json::from_slice(&answer).context("cannot read the answer of the lab's keeper")? {
        Answer::Starting { starting: pid } => Err(Starting { name: name.into(), pid }.into()),
        Answer::Failed { error, is_bad_config: true } => Err(ConfigError(error).into()),
        Answer::Failed { error, .. } => bail!(error),
        answer => Ok(Some(answer)),
    }
}

fn choose<'a, T>(
    lack: &str,
    wanted: &str,
    items: &'a [T],
    name: impl Fn(&'a T) -> &'a String,
) -> Result<&'a T, ConfigError> {
    items.iter().find(|item| name(item) == wanted).ok_or_else(|| {
        let names = Vec::from_iter(items.iter().map(|item| name(item).as_str()));
        let advice = if names.len() <= MAX_CHOICES {
            format!("choose one of {}", names.join(", "))
        } else {
            nearest(wanted, names.into_iter()).unwrap_or("see `portgate lab status`".into())
        };
        ConfigError(format!("{lack} '{wanted}': {advice}"))
    })
}
