//! Loads, attaches and pins the eBPF programs, and gives typed access to their maps.

mod adoption;
mod aliases;
mod clock;
mod control;
mod cuts;
mod drops;
mod dslite;
mod explicit;
mod features;
mod firewall6;
mod floods;
mod fullness;
mod handover;
mod holders;
mod interfaces;
mod links;
mod listing;
mod maps;
mod new_queues;
mod object;
mod pins;
mod placement;
mod pool;
mod programs;
mod reconfigure;
mod report;
mod resize;
mod settings;
mod sizing;
mod slots;
mod stand_ins;
mod start;
mod sweep;
mod sys;
#[cfg(test)]
mod tests;
mod trace;
mod unlink;
mod untyped;
mod xdp;

use std::path::Path;

use anyhow::{Context, Result};
use gateway_common::account::{SessionTable, count};
use gateway_common::control::Attend;
use gateway_common::endpoint::Address;
use gateway_common::settings::{Features, Lan, Settings};
use ipnet::IpNet;

use self::clock::Clock;
use self::cuts::Cuts;
pub use self::drops::{DroppedPacket, Drops};
pub use self::floods::Flood;
pub use self::holders::BlockFeed;
use self::interfaces::Interfaces;
use self::links::Attachment;
pub use self::listing::{Claim, Count, Session, SessionCursor, TcpState};
use self::maps::Maps;
use self::pins::Pins;
use self::placement::Phase;
use self::pool::Pool;
pub use self::pool::PoolUsage;
use self::programs::Programs;
pub use self::report::Report;
use self::sizing::MAX_SET_LEN;
use self::sweep::Sweep;
pub use self::sys::Cursor;
use crate::host::{Link, Network};

/// An IPv4 and a TCP header without options (RFC 9293 §3.7.1).
const TCP_IP_HEADERS_LEN: u32 = 40;
const ETHERNET_HEADER_LEN: u16 = 14;

/// The NAT in the kernel. Dropping this value leaves it forwarding; [`detach`] ends it.
pub struct Datapath {
    programs: Programs,
    maps: Maps,
    interfaces: Interfaces,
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
}

impl Datapath {
    /// Brings the data path in line with the host, after any change of a link, an address or a route.
    pub fn follow(&mut self, network: &Network) -> Result<()> {
        let uplink = self.interfaces.uplink(network);
        let wan = uplink.link();
        let external = uplink.native_address().map_or(Address::UNSPECIFIED, Address::from);
        if external != self.settings.external {
            self.settings.external = external;
            self.settings.revision = self.settings.revision.wrapping_add(1);
        }
        self.settings.wan_index = uplink.index().unwrap_or(0);
        self.settings.wan_header_len = wan.and_then(|link| link.mac).map_or(0, |_| ETHERNET_HEADER_LEN);
        self.settings.wan_mac = wan.and_then(|link| link.mac).unwrap_or_default();
        self.pool.follow(&uplink)?;
        self.settings.routing = self.settings.routing.wrapping_add(1);
        self.maps.wan_addresses.replace_keys(&wan.map(own_addresses).unwrap_or_default())?;
        self.maps.targets.replace_keys(&self.interfaces.targets(network))?;
        let lans = self.interfaces.lans(network).into_iter();
        self.maps
            .lans
            .replace(&Vec::from_iter(lans.filter_map(|lan| Some((lan.index, Lan { mac: lan.mac? })))))?;
        let mss = uplink.mtu().map_or(0, |mtu| mtu.saturating_sub(TCP_IP_HEADERS_LEN));
        self.settings.mss = mss.try_into().unwrap_or(u16::MAX);
        let detour = self.interfaces.make_detour(network)?;
        self.settings.detour = detour.map_or(0, |ends| ends.routed);
        self.publish()?;
        self.interfaces.attach(&mut self.programs, network, detour)?;
        self.settings.uses_xdp |= u8::from(self.interfaces.uses_xdp());
        self.settings.attached_wan = self.settings.wan_index;
        self.publish()?;
        self.note_seen(network);
        Ok(())
    }

    /// Lets the LANs forward into these interfaces while there is no WAN. The WAN must have its programs.
    fn note_seen(&mut self, network: &Network) {
        let configured = self.interfaces.names().filter_map(|name| network.link(name));
        for index in configured.chain(network.links.iter().take(MAX_SET_LEN)).map(|link| link.index) {
            // One that has just gone stays unseen, which is the safe side.
            if self.maps.seen.get(index, 0).is_err() {
                let _ = self.maps.seen.insert(index, index, None, 0);
            }
        }
    }

    /// Has XDP look its next hops up again, after a neighbour has changed.
    pub fn invalidate_next_hops(&mut self) {
        self.settings.routing = self.settings.routing.wrapping_add(1);
        if let Err(error) = self.publish() {
            tracing::warn!("next hops stay cached until they age out: {error:#}");
        }
    }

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
        let mut report =
            Report { floods: self.floods()?, ..Report::new(self.interfaces.report(), &counters) };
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
    pins.remove()
}

fn remove_attachments(pins: &Pins, except: &[Attachment]) -> Result<()> {
    let all = Attachment::all(&pins.links())?;
    all.into_iter().filter(|it| !except.contains(it)).try_for_each(|it| it.remove(&pins.links()))
}

/// The IPv4 addresses at which the gateway itself is reached on `link`.
fn own_addresses(link: &Link) -> Vec<u32> {
    let subnets =
        link.addresses.iter().filter_map(|net| if let IpNet::V4(net) = net { Some(net) } else { None });
    // A /31 has no broadcast address (RFC 3021).
    let addresses = subnets
        .flat_map(|net| [net.addr(), if net.prefix_len() < 31 { net.broadcast() } else { net.addr() }]);
    addresses.map(|address| Address::from(address).0).take(MAX_SET_LEN).collect()
}
