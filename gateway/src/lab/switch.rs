//! The middle of a link: a namespace with a port for each end, and a bridge between the ports.
//!
//! A gateway's fast path bypasses the taps and qdiscs of its own interfaces, but not those of a port. So this is where a
//! link is captured, impaired and cut.

use std::collections::BTreeSet;
use std::fs;

use anyhow::{Context, Result, bail};
use rtnetlink::packet_route::link::{LinkAttribute, LinkFlags};

use super::Namespace;
use super::delay_line::DelayLine;
use super::parallel::Workers;
use super::plan::{Impairment, Offloads, Plug};
use super::qdiscs;

pub const BRIDGE: &str = "bridge";
/// A port leaves room for an end whose MTU is raised later. With much more, a veth would refuse XDP at its other end.
const ROOMY_MTU: u32 = 3000;

pub struct Switch {
    /// The delay line forwards in place of the bridge, where the link is slow, or needs netem and the kernel has none.
    delay_line: Option<DelayLine>,
    namespace: Namespace,
    /// The host beyond each port.
    hosts: Vec<String>,
    /// The numbers of the ports that are cut.
    cut: BTreeSet<usize>,
}

pub fn port_name(number: usize) -> String {
    format!("port{number}")
}

impl Switch {
    /// Makes each end's interface too, and sets it up.
    pub fn new(
        ends: &[(&Namespace, &Plug)],
        offloads: impl Fn(&Plug) -> Offloads + Sync,
        impairment: Impairment,
        workers: Workers,
    ) -> Result<Self> {
        let namespace = Namespace::new()?;
        // The switch sends nothing of its own, and lets any frame pass.
        for (key, value) in [
            ("net/ipv6/conf/default/disable_ipv6", "1"),
            ("net/bridge/bridge-nf-call-iptables", "0"),
            ("net/bridge/bridge-nf-call-ip6tables", "0"),
        ] {
            if namespace.run(|| fs::exists(format!("/proc/sys/{key}")))? {
                namespace.sysctl(key, value)?;
            }
        }
        let mtu = ends.iter().filter_map(|(_, plug)| plug.mtu).fold(ROOMY_MTU, u32::max);
        let ports = Vec::from_iter(ends.iter().enumerate().map(|(number, end)| (port_name(number), end)));
        let is_impaired = workers.map(&ports, |(port, (host, plug))| {
            host.add_veth(&plug.interface, &namespace, port)?;
            namespace.set_offloads(port, offloads(plug))?;
            // GRO is on only so that the end takes XDP redirects. Were it to merge frames, a capture would show them so.
            namespace
                .change_link(port, |it| it.mtu(mtu).append_extra_attribute(LinkAttribute::GroMaxSize(1)))?;
            qdiscs::impair(&namespace, port, impairment, mtu)
        })?;
        let names = Vec::from_iter(ports.iter().map(|(port, _)| port.as_str()));
        let delay_line = if is_impaired.contains(&false) {
            Some(DelayLine::start(&namespace, &names, impairment).context("cannot start its delay line")?)
        } else {
            namespace.add_bridge(BRIDGE, &names)?;
            None
        };
        let hosts = ends.iter().map(|(_, plug)| plug.host.clone()).collect();
        Ok(Self { delay_line, namespace, hosts, cut: BTreeSet::new() })
    }

    pub fn namespace(&self) -> &Namespace {
        &self.namespace
    }

    pub fn has_delay_line(&self) -> bool {
        self.delay_line.is_some()
    }

    /// Whether the link has two ends, so that each has a carrier only while the other has.
    pub fn is_cable(&self) -> bool {
        self.hosts.len() == 2
    }

    /// The hosts whose ends are cut.
    pub fn cut_hosts(&self) -> Vec<String> {
        self.cut.iter().map(|&number| self.hosts[number].clone()).collect()
    }

    /// Cuts or mends the ends of `host`, or all. A mended end has its carrier when this returns, if it can have one.
    pub fn set_cut(&mut self, host: Option<&str>, is_cut: bool) -> Result<()> {
        let is_meant =
            |number: &usize| self.is_cable() || host.is_none_or(|host| self.hosts[*number] == host);
        // A host that deletes its interface deletes the port with it.
        let (numbers, deleted): (Vec<_>, Vec<_>) = (0..self.hosts.len())
            .filter(is_meant)
            .partition(|&number| self.namespace.index(&port_name(number)).is_ok());
        for &number in numbers.iter().chain(&deleted) {
            if is_cut {
                self.cut.insert(number);
            } else {
                self.cut.remove(&number);
            }
        }
        for &number in &numbers {
            self.namespace.change_link(&port_name(number), |it| if is_cut { it.down() } else { it.up() })?;
        }
        self.pass_carrier_on()?;
        for port in numbers.into_iter().map(port_name) {
            if self.namespace.flags(&port)?.contains(LinkFlags::LowerUp) {
                self.namespace.wait_until_running(&port)?;
            }
        }
        if !is_cut && let Some(&number) = deleted.first() {
            bail!(
                "{} has deleted its interface on this link, and only a new lab brings that back",
                self.hosts[number]
            );
        }
        Ok(())
    }

    /// Takes the carrier from one end of a cable while the other end is down, and gives it back afterwards.
    ///
    /// The port of the end that is down stays up, so that the end's return shows there.
    pub fn pass_carrier_on(&self) -> Result<()> {
        if !self.is_cable() || !self.cut.is_empty() {
            return Ok(());
        }
        for (near, far) in [(0, 1), (1, 0), (0, 1)].map(|(near, far)| (port_name(near), port_name(far))) {
            // A host that deletes its interface deletes the port with it.
            let flags = self.namespace.flags(&near).unwrap_or(LinkFlags::Up);
            let is_dark = flags.contains(LinkFlags::Up) && !flags.contains(LinkFlags::LowerUp);
            match self.namespace.flags(&far).map(|flags| flags.contains(LinkFlags::Up)) {
                Ok(true) if is_dark => self.namespace.set_down(&far)?,
                Ok(false) if !is_dark => self.namespace.set_up(&far)?,
                _ => {}
            }
        }
        Ok(())
    }
}
