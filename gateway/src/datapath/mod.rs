//! Loads, attaches and pins the eBPF programs, and gives typed access to their maps.

mod adoption;
mod aliases;
mod capture;
mod clock;
mod clsact;
mod control;
mod cuts;
mod drops;
mod dslite;
mod explicit;
mod features;
mod firewall6;
mod floods;
mod follow;
mod forwards;
mod fullness;
mod handover;
mod holders;
mod interfaces;
mod links;
mod listing;
mod maps;
mod new_queues;
mod object;
mod offloaded;
mod paths;
mod pinned;
mod pins;
mod placement;
mod pool;
mod prefixes;
mod presence;
mod programs;
mod recheck;
mod reconfigure;
mod report;
mod resize;
mod settings;
mod sizing;
mod slots;
mod stand_ins;
mod start;
mod stateless;
mod sweep;
mod sys;
#[cfg(test)]
mod tests;
mod trace;
mod unlink;
mod untyped;
mod uplinks;
mod usage;

use std::net::IpAddr;
use std::path::Path;

use anyhow::{Context, Result};
use gateway_common::account::{SessionTable, count};
use gateway_common::control::Attend;
use gateway_common::settings::{Features, Settings};

pub use self::capture::{CaptureRing, Captured, Wanted};
use self::clock::Clock;
pub use self::clsact::Obstruction;
use self::cuts::Cuts;
pub use self::drops::{DroppedPacket, Drops};
pub use self::floods::Flood;
pub use self::holders::BlockFeed;
use self::interfaces::Interfaces;
use self::links::Attachment;
pub use self::links::TcApi;
pub use self::listing::{Claim, Count, Session, SessionCursor, TcpState};
use self::maps::Maps;
pub use self::offloaded::OffloadedCursor;
use self::paths::Paths;
pub use self::pinned::{KernelMapping, Pinned};
use self::pins::Pins;
use self::placement::Phase;
use self::pool::Pool;
pub use self::pool::PoolUsage;
use self::prefixes::Prefixes;
pub use self::presence::Presence;
use self::programs::Programs;
pub use self::report::{Interface, Path as PacketPath, Report, Shares, TranslatingHook};
pub use self::sizing::table_bytes;
pub use self::stateless::border;
use self::sweep::Sweep;
pub use self::sys::Cursor;
use self::uplinks::Uplinks;
pub use self::usage::{HostUsage, UsageCursor};

const ETHERNET_HEADER_LEN: u16 = 14;

/// The NAT in the kernel. Dropping this value leaves it forwarding; [`detach`] ends it.
pub struct Datapath {
    programs: Programs,
    maps: Maps,
    interfaces: Interfaces,
    uplinks: Uplinks,
    prefixes: Prefixes,
    stateless: stateless::Stateless,
    paths: Paths,
    features: Features,
    pool: Pool,
    clock: Clock,
    /// As last written to the kernel.
    settings: Settings,
    /// What the programs were loaded for.
    phase: Phase,
    sweep: Sweep,
    cuts: Cuts,
    logged_floods: floods::Logged,
    fullness: fullness::Fullness,
    /// The external and outer addresses that the aliases pair. `None` until this run has written them.
    outer_addresses: Option<Vec<(IpAddr, IpAddr)>>,
}

impl Datapath {
    /// Stops or resumes forwarding between the LANs and the WAN. Sessions and mappings stay.
    pub fn set_connected(&mut self, connected: bool) -> Result<()> {
        self.settings.disconnected = u32::from(!connected);
        self.publish()
    }

    pub fn is_connected(&self) -> bool {
        self.settings.disconnected == 0
    }

    pub fn report(&self) -> Result<Report> {
        let counters = self.maps.counters.get(&0, 0).context("cannot read the data path's counters")?;
        let totals =
            [SessionTable::Nat, SessionTable::Firewall6].map(|it| self.maps.totals.get(&(it as u32)));
        let mut report = Report { floods: self.floods()?, ..Report::new(&counters) };
        for name in self.interfaces.names() {
            let hooked = self.paths.report(&self.maps.paths, name, report.packets.slow())?;
            report
                .interfaces
                .push(hooked.unwrap_or_else(|| Interface::unhooked(name, self.interfaces.obstruction(name))));
        }
        for totals in totals {
            let totals = totals?;
            report.sessions += u64::from(count(&totals.sessions));
            report.visitors += u64::from(count(&totals.visitors));
        }
        Ok(Report { nothing_gives_way: self.fullness.is_dropping(&report), ..report })
    }

    /// Tells the programs that the daemon is there, and sees to what they have noted. It is due every second.
    pub fn attend(&mut self) {
        self.finish_cuts();
        if let Ok(report) = self.report() {
            self.fullness.note(&report);
            let has_setback = self.paths.tick(&self.maps.paths, report.packets.slow());
            if let Err(error) = has_setback.and_then(|found| if found { self.renew_paths() } else { Ok(()) })
            {
                tracing::warn!("cannot see how the fast path does: {error:#}");
            }
        }
        if let Err(error) = self.ask(Attend {}).and_then(|now| self.log_floods(now)) {
            tracing::warn!("cannot attend to the data path: {error}");
        }
    }

    fn publish(&self) -> Result<()> {
        self.maps.settings.set(&0, self.settings).context("cannot write the data path's settings")
    }
}

/// Mounts the usual BPF file system if `pin_dir` needs it.
pub fn require_bpffs(pin_dir: &Path) -> Result<()> {
    Pins::at(pin_dir).require_bpffs()
}

/// Whether `pin_dir` is on a BPF file system, or would be after [`require_bpffs`].
pub fn can_pin(pin_dir: &Path) -> bool {
    let pins = Pins::at(pin_dir);
    pins.is_on_bpffs() || pins.is_in_usual_place()
}

/// Whether a run has left its data path in `pin_dir`.
pub fn is_pinned(pin_dir: &Path) -> bool {
    std::fs::read_dir(pin_dir).is_ok_and(|mut pins| pins.next().is_some())
}

/// Removes the programs and maps that are pinned in `pin_dir`, if there are any.
pub fn detach(pin_dir: &Path) -> Result<()> {
    let pins = Pins::at(pin_dir);
    // Anywhere else, folders with our names are someone else's.
    if !pins.is_on_bpffs() {
        return Ok(());
    }
    remove_attachments(&pins, &[])?;
    recheck::restore_conntrack(&pins);
    stateless::remove_address(&pins)?;
    pins.remove()
}

fn remove_attachments(pins: &Pins, except: &[Attachment]) -> Result<()> {
    let all = Attachment::all(&pins.links())?;
    all.into_iter().filter(|it| !except.contains(it)).try_for_each(|it| it.remove(&pins.links()))
}
