//! Attaches programs to interfaces, so that they stay when the daemon goes.
//!
//! Each attachment has a pin that is named after it. That is the only record, so a later run, or
//! `portgate detach`, finds them all.

use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::{Context, Result, ensure};
use aya::programs::links::FdLink;
use aya::programs::tc::TcAttachOptions;
use aya::programs::{LinkOrder, SchedClassifier, TcAttachType, XdpMode};
use nix::net::if_::if_indextoname;

use super::programs::{Hook, Programs};
use super::{clsact, sys};
use crate::host::kernel;
use crate::host::tc::{Filters, Parent};

/// The XDP programs of layout 1, which were attached themselves.
const EARLIER_XDP: [&str; 2] = ["portgate_lan", "portgate_wan"];

/// How TC programs are attached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TcApi {
    /// As links, since Linux 6.6.
    Tcx,
    /// As filters of a clsact qdisc.
    Clsact,
}

impl TcApi {
    /// The best that a kernel of this release has, if portgate runs on it at all.
    pub fn of(release: &str) -> Result<Self> {
        let (version, (major, minor)) = (kernel::version(release), kernel::OLDEST);
        ensure!(
            version >= kernel::OLDEST,
            "this is Linux {release}, and portgate needs {major}.{minor} or later: upgrade the kernel"
        );
        // A later kernel may have been built without TCX.
        Ok(if version >= (6, 6) && SchedClassifier::query_tcx("lo", TcAttachType::Ingress).is_ok() {
            Self::Tcx
        } else {
            Self::Clsact
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attachment {
    pub hook: Hook,
    /// The interface's index: bpffs allows no dot in a name, and interface names have them.
    pub index: u32,
    /// The name of the program, as the pin has it.
    program: &'static str,
    /// Whether it is a filter, whose pin holds the program, and not a link.
    filter: bool,
}

impl Attachment {
    pub fn new(hook: Hook, index: u32, api: TcApi) -> Self {
        let filter = hook == Hook::Cake || (hook.side().is_some() && api == TcApi::Clsact);
        Self { hook, index, program: hook.program(), filter }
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
        let (wanted, current) = (parts.next()?, Hook::ALL.map(|hook| (hook, hook.program())));
        let (hook, program) =
            current.into_iter().chain(EARLIER_XDP.map(|it| (Hook::Xdp, it))).find(|(_, it)| *it == wanted)?;
        Some(Self { hook, program, index: parts.next()?.parse().ok()?, filter: parts.next()? == "filter" })
    }

    fn pin(self, links: &Path) -> PathBuf {
        let kind = if self.filter { "filter" } else { "link" };
        links.join(format!("{}-{}-{kind}", self.program, self.index))
    }

    /// Attaches the program, or puts it in the place of an earlier run's with no packet in between.
    pub fn ensure(self, programs: &mut Programs, links: &Path) -> Result<()> {
        match self.hook.side() {
            Some(side) if self.filter => Ok(clsact::ensure(self.index, side, self.record(programs, links)?)?),
            Some(side) => self.ensure_tcx(programs, links, side),
            None => self.ensure_xdp(programs, links),
        }
    }

    /// As [`Self::ensure`], for [`Hook::Cake`].
    pub fn ensure_on_cakes(self, programs: &mut Programs, links: &Path, cakes: &[Parent]) -> Result<()> {
        Ok(clsact::ensure_on_cakes(self.index, cakes, self.record(programs, links)?)?)
    }

    /// Pins a filter's program before the filter is made, so that no filter is ever without a record. An earlier
    /// program's pin is replaced, or it would keep that program's tables in memory.
    fn record<'a>(self, programs: &'a mut Programs, links: &Path) -> Result<clsact::Program<'a>> {
        let (program, next) = (programs.classifier(self.hook)?, links.join("next"));
        if next.exists() {
            fs::remove_file(&next)?;
        }
        program.pin(&next)?;
        fs::rename(next, self.pin(links))?;
        Ok(clsact::Program { hook: self.hook, id: program.info()?.id(), descriptor: program.fd()?.as_fd() })
    }

    fn ensure_tcx(self, programs: &mut Programs, links: &Path, side: Parent) -> Result<()> {
        let pin = self.pin(links);
        if pin.exists() {
            match sys::update_link(&sys::open_pin(&pin)?, programs.get(self.program).fd()?.as_fd()) {
                // The link's interface went away, and another has its index.
                Err(error) if error.raw_os_error() == Some(libc::ENOLINK) => fs::remove_file(&pin)?,
                result => return Ok(result?),
            }
        }
        let interface = if_indextoname(self.index).ok().and_then(|name| name.into_string().ok());
        let interface = interface.filter(|name| !name.is_empty()).context("the interface is gone")?;
        let side = if side == Parent::INGRESS { TcAttachType::Ingress } else { TcAttachType::Egress };
        let order =
            if self.hook == Hook::Fast { self.before_slow_path(programs, links)? } else { LinkOrder::last() };
        let program = programs.classifier(self.hook)?;
        let id = program.attach_with_options(&interface, side, TcAttachOptions::TcxOrder(order))?;
        FdLink::try_from(program.take_link(id)?)?.pin(pin)?;
        Ok(())
    }

    /// The fast path goes behind the programs of others, as the slow path does, and just in front of that.
    fn before_slow_path(self, programs: &mut Programs, links: &Path) -> Result<LinkOrder> {
        let is_attached = |hook: &Hook| Self::new(*hook, self.index, TcApi::Tcx).pin(links).exists();
        let slow = [Hook::WanIngress, Hook::LanIngress]
            .into_iter()
            .find(is_attached)
            .context("the slow path is missing")?;
        Ok(LinkOrder::before_program(programs.classifier(slow)?)?)
    }

    /// A device that has the dispatcher is not touched, since some drivers reset their link for a new program.
    fn ensure_xdp(self, programs: &mut Programs, links: &Path) -> Result<()> {
        let pin = self.pin(links);
        for attached in
            Self::all(links)?.into_iter().filter(|it| (it.hook, it.index) == (self.hook, self.index))
        {
            let link = sys::open_pin(&attached.pin(links))?;
            if sys::xdp_device(&link)? != self.index {
                attached.remove(links)?;
                continue;
            } else if attached != self {
                sys::update_link(&link, programs.get(self.program).fd()?.as_fd())?;
                fs::rename(attached.pin(links), pin)?;
            }
            return Ok(());
        }
        let program = programs.xdp(self.hook)?;
        let id = program.attach_to_if_index(self.index, XdpMode::Driver)?;
        FdLink::try_from(program.take_link(id)?)?.pin(pin)?;
        Ok(())
    }

    /// Whether the kernel runs the program there now. A pin alone does not say so.
    pub fn is_in_place(self, links: &Path) -> Result<bool> {
        if let Some(side) = self.hook.side().filter(|_| self.filter) {
            return Ok(Filters::of(self.index)?.under(side)?.iter().any(|filter| filter.runs(self.program)));
        }
        match sys::open_pin(&self.pin(links)) {
            // A link ends with its pin.
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
            // The kernel tells a TCX link's device in the same field as an XDP link's.
            link => Ok(sys::xdp_device(&link?)? == self.index),
        }
    }

    pub fn remove(self, links: &Path) -> Result<()> {
        let pin = self.pin(links);
        if self.filter {
            clsact::remove(self.index, self.hook)
                .with_context(|| format!("cannot remove the filter {}", self.program))?;
        } else {
            sys::detach_link(&sys::open_pin(&pin)?)?;
        }
        if self.hook == Hook::Detour {
            crate::host::detour::remove(self.index)?;
        }
        Ok(fs::remove_file(pin)?)
    }
}
