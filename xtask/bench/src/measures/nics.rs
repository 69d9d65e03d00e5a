//! Points the load at a gateway on another machine, through two NICs of this one.

use std::fs::File;
use std::net::Ipv4Addr;
use std::os::fd::AsRawFd;
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use gateway::lab::{CLIENT, HOME_LAN, Namespace, PUBLIC, Pinned, REMOTE, stdout_of, wait_for};
use nix::ifaddrs::getifaddrs;

use crate::frames::{self, Carriage, Direction, Protocol};
use crate::load::Sender;
use crate::machine;
use crate::programs::Sink;
use crate::report::{Cell, Findings, Table};
use crate::rig::Rig;
use crate::statistics::Spread;
use crate::tester::{Lane, Tester};

/// A NIC, on loan to a namespace.
struct Port {
    host: Namespace,
    nic: String,
    /// The gateway's address on this link.
    gateway: Ipv4Addr,
}

pub fn measure(rig: &Rig) -> Result<Findings> {
    let Some([to_lan, to_wan]) = rig.nics.as_deref() else { bail!("name two NICs with --nics") };
    [to_lan, to_wan].into_iter().try_for_each(|nic| require_idle(nic))?;
    let (inside, outside) = (Port::borrow(to_lan, CLIENT, HOME_LAN)?, Port::borrow(to_wan, REMOTE, PUBLIC)?);
    // Attaching XDP resets some NICs, so the sinks come before the search for the gateway.
    let at_outside = outside.sink(rig, Direction::Outbound, PUBLIC)?;
    let at_inside = inside.sink(rig, Direction::Inbound, CLIENT)?;
    let outbound = Lane::new(inside.sender(Direction::Outbound)?, at_outside);
    let mut tester = Tester::new(outbound, Lane::new(outside.sender(Direction::Inbound)?, at_inside));
    let _pinned = Pinned::to(machine::quiet_core()?)?;
    tester.establish(frames::flows(Protocol::Udp, rig.flows, rig.flows))?;
    Direction::BOTH.into_iter().try_for_each(|direction| tester.lane(direction).warm_up())?;
    let (burst, mut directions) = (10 * rig.burst(), Direction::BOTH);
    let samples = rig.interleave(&mut directions, rig.rounds, |&mut direction| {
        let lane = tester.lane(direction);
        let (before, nanoseconds) = (lane.sink.arrived()?, lane.round(burst)?);
        ensure!(lane.sink.strays()? == 0, "packets arrived with the wrong address");
        Ok((1e9 / nanoseconds, lane.sink.arrived()? - before))
    })?;
    let share = |rounds: &Vec<(f64, u64)>| {
        Cell::Share(Some(rounds.iter().map(|it| it.1).sum::<u64>() as f64 / (burst * rig.rounds) as f64))
    };
    let mut findings = Findings::new(format!(
        "Small UDP packets from one core, through the gateway between {to_lan} and {to_wan}: {} flows, {} rounds \
         of {burst} packets. If all arrive, the rate is the sender's limit, and the gateway's is higher.",
        rig.flows, rig.rounds
    ));
    findings.tables.push(
        Table::new("udp", "Through real NICs", directions)
            .column(
                "per_second",
                "Arrivals a second",
                samples.iter().map(|it| Spread::of(it.iter().map(|it| it.0))),
            )
            .column("arrived", "Arrived", samples.iter().map(share)),
    );
    Ok(findings)
}

/// A NIC that is in use would be lost to the machine, with its addresses and routes.
fn require_idle(nic: &str) -> Result<()> {
    let entry = getifaddrs()?.find(|entry| entry.interface_name == nic);
    let flags = entry.with_context(|| format!("there is no interface {nic}"))?.flags;
    let is_up = flags.contains(nix::net::if_::InterfaceFlags::IFF_UP);
    ensure!(!is_up, "{nic} is up, and may be in use: `ip link set {nic} down` lends it to the benchmark");
    Ok(())
}

impl Port {
    fn borrow(nic: &str, address: Ipv4Addr, gateway: Ipv4Addr) -> Result<Self> {
        let host = Namespace::new()?;
        let network = host.run(|| File::open("/proc/thread-self/ns/net"))?;
        let path = format!("/proc/{}/fd/{}", std::process::id(), network.as_raw_fd());
        stdout_of(Command::new("ip").args(["link", "set", "dev", nic, "netns", &path]))?;
        let port = Self { host, nic: nic.into(), gateway };
        port.host.add_address(nic, &format!("{address}/24"))?;
        port.host.set_up(nic)?;
        Ok(port)
    }

    fn sink(&self, rig: &Rig, direction: Direction, near: Ipv4Addr) -> Result<Sink> {
        Sink::attach(&rig.programs, (&self.host, &self.nic), Carriage::Ipv4, direction, near.into())
    }

    fn sender(&self, direction: Direction) -> Result<Sender> {
        let (gateway, mut mac) = (self.gateway.to_string(), None);
        wait_for(&format!("{gateway} to answer ARP on {}", self.nic), || {
            self.host.output("ip", &["neighbour", "replace", &gateway, "dev", &self.nic, "use"])?;
            mac = neighbour(&self.host.read("/proc/thread-self/net/arp")?, &gateway);
            Ok(mac.is_some())
        })?;
        Sender::new((&self.host, &self.nic), mac.context("no neighbour")?, Carriage::Ipv4, direction)
    }
}

/// If the rig is killed, the kernel returns a physical NIC by itself.
impl Drop for Port {
    fn drop(&mut self) {
        let home = std::process::id().to_string();
        let _ = self.host.output("ip", &["link", "set", "dev", &self.nic, "netns", &home]);
    }
}

fn neighbour(arp_table: &str, address: &str) -> Option<[u8; 6]> {
    let mut rows = arp_table.lines().map(|line| line.split_whitespace().collect::<Vec<_>>());
    let row = rows.find(|row| row.first() == Some(&address))?;
    let octets: Option<Vec<_>> = row.get(3)?.split(':').map(|hex| u8::from_str_radix(hex, 16).ok()).collect();
    octets?.try_into().ok().filter(|mac| *mac != [0; 6])
}
