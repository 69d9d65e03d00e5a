//! Attaches programs to interfaces, so that they stay when the daemon goes.
//!
//! Each attachment has a pin that is named after it. That is the only record, so a later run, or
//! `portgate detach`, finds them all.

use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::{Context, Result};
use aya::programs::links::FdLink;
use aya::programs::tc::{self, NlOptions, SchedClassifierLink, TcAttachOptions, TcError, TcHandle};
use aya::programs::{LinkOrder, SchedClassifier, TcAttachType, XdpMode};
use nix::net::if_::if_indextoname;

use super::programs::{Hook, Programs};
use super::sys;

/// The place of our clsact filters: fixed, so that a later run replaces them in place.
const PRIORITY: u16 = 0x7067;
const HANDLE: TcHandle = TcHandle::new(0, 1);

/// How TC programs are attached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TcApi {
    /// As links, since Linux 6.6.
    Tcx,
    /// As filters of a clsact qdisc.
    Clsact,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attachment {
    hook: Hook,
    /// The interface's index: bpffs allows no dot in a name, and interface names have them.
    index: u32,
    /// Whether it is a clsact filter, whose pin holds the program, and not a link.
    filter: bool,
}

impl Attachment {
    pub fn new(hook: Hook, index: u32, api: TcApi) -> Self {
        Self { hook, index, filter: hook.tc().is_some() && api == TcApi::Clsact }
    }

    /// Those that are pinned in `links`.
    pub fn all(links: &Path) -> Result<Vec<Self>> {
        let entries = match fs::read_dir(links) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries.with_context(|| format!("cannot read {}", links.display()))?,
        };
        Ok(entries.flatten().filter_map(|entry| Self::from_name(entry.file_name().to_str()?)).collect())
    }

    fn from_name(name: &str) -> Option<Self> {
        let mut parts = name.split('-');
        let program = parts.next()?;
        let hook = Hook::ALL.into_iter().find(|hook| hook.program() == program)?;
        Some(Self { hook, index: parts.next()?.parse().ok()?, filter: parts.next()? == "filter" })
    }

    fn pin(self, links: &Path) -> PathBuf {
        let kind = if self.filter { "filter" } else { "link" };
        links.join(format!("{}-{}-{kind}", self.hook.program(), self.index))
    }

    fn interface(self) -> Option<String> {
        if_indextoname(self.index).ok()?.into_string().ok().filter(|name| !name.is_empty())
    }

    /// Attaches the program, or puts it in the place of an earlier run's with no packet in between.
    pub fn ensure(self, programs: &mut Programs, links: &Path) -> Result<()> {
        let pin = self.pin(links);
        if !self.filter && pin.exists() {
            let program = programs.get(self.hook.program()).fd()?.as_fd();
            match sys::update_link(&sys::open_pin(&pin)?, program) {
                // The link's interface went away, and another has its index.
                Err(error) if error.raw_os_error() == Some(libc::ENOLINK) => fs::remove_file(&pin)?,
                result => return Ok(result?),
            }
        }
        let interface = self.interface().context("the interface is gone")?;
        let link: FdLink = match self.hook.tc() {
            Some(side) if self.filter => {
                return ensure_filter(programs.classifier(self.hook)?, &interface, side, &pin);
            }
            Some(side) => {
                let program = programs.classifier(self.hook)?;
                let last = TcAttachOptions::TcxOrder(LinkOrder::last());
                let id = program.attach_with_options(&interface, side, last)?;
                program.take_link(id)?.try_into()?
            }
            None => {
                let program = programs.xdp(self.hook)?;
                let id = program.attach_to_if_index(self.index, XdpMode::Driver)?;
                program.take_link(id)?.try_into()?
            }
        };
        link.pin(pin)?;
        Ok(())
    }

    pub fn remove(self, links: &Path) -> Result<()> {
        let pin = self.pin(links);
        if !self.filter {
            sys::detach_link(&sys::open_pin(&pin)?)?;
        } else if let (Some(interface), Some(side)) = (self.interface(), self.hook.tc()) {
            match tc::qdisc_detach_program(&interface, side, self.hook.program()) {
                Err(TcError::IoError(error)) if error.kind() == io::ErrorKind::NotFound => {}
                result => result.with_context(|| format!("cannot remove the filter from {interface}"))?,
            }
        }
        if self.hook == Hook::Detour {
            crate::host::detour::remove(self.index)?;
        }
        Ok(fs::remove_file(pin)?)
    }
}

fn ensure_filter(
    program: &mut SchedClassifier,
    interface: &str,
    side: TcAttachType,
    pin: &Path,
) -> Result<()> {
    match tc::qdisc_add_clsact(interface) {
        Err(TcError::NetlinkError(error)) if error.raw_os_error() == Some(libc::EEXIST) => {}
        result => result.context("cannot add a clsact qdisc")?,
    }
    // The record comes first, so that no filter is ever without one.
    if !pin.exists() {
        program.pin(pin)?;
    }
    let earlier = SchedClassifierLink::attached(interface, side, PRIORITY, HANDLE, None)?;
    let id = program.attach_to_link(earlier).or_else(|_| {
        let place = NlOptions { priority: PRIORITY, handle: HANDLE, classid: None };
        program.attach_with_options(interface, side, TcAttachOptions::Netlink(place))
    })?;
    // The value owns no memory or descriptor, and dropping it would remove the filter.
    std::mem::forget(program.take_link(id)?);
    Ok(())
}
