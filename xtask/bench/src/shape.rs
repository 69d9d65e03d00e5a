//! What a real router has around its two ports.

use anyhow::Result;
use gateway::lab::{HOME_LAN, Namespace};

use crate::site;

const BRIDGE_PORT: &str = "port0";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    Plain,
    /// The LAN is a bridge with one port.
    Bridged,
    /// The WAN has HTB, at a rate that no packet waits for.
    Shaped,
    /// A further link, `lte`, has an address and no route.
    Standby,
}

impl Shape {
    /// The device on which frames for this interface arrive.
    pub fn port(self, interface: &'static str) -> &'static str {
        if (self, interface) == (Self::Bridged, "lan") { BRIDGE_PORT } else { interface }
    }

    /// Changes the gateway of the `home` lab.
    pub fn apply(self, gateway: &Namespace) -> Result<()> {
        match self {
            Self::Plain => Ok(()),
            Self::Bridged => bridge(gateway),
            Self::Standby => {
                gateway.add_veth("lte", gateway, "modem")?;
                gateway.add_address("lte", "100.64.9.2/24")
            }
            Self::Shaped => batch(
                gateway,
                "tc",
                "qdisc add dev wan root handle 1: htb default 1\n\
                 class add dev wan parent 1: classid 1:1 htb rate 100gbit burst 10m cburst 10m quantum 65536\n",
            ),
        }
    }
}

fn bridge(gateway: &Namespace) -> Result<()> {
    batch(
        gateway,
        "ip",
        &format!("address flush dev lan\nlink set lan down\nlink set lan name {BRIDGE_PORT} up\n"),
    )?;
    gateway.add_bridge("lan", &[BRIDGE_PORT])?;
    gateway.add_address("lan", &format!("{HOME_LAN}/24"))?;
    // Few routers load br_netfilter, which would slow the peers down. A kernel without it has no such setting.
    let _ = gateway.sysctl("net/bridge/bridge-nf-call-iptables", "0");
    let entry = |number| format!("fdb add {} dev {BRIDGE_PORT} master static\n", site::mac(number));
    batch(gateway, "bridge", &String::from_iter((1..site::HOSTS).map(entry)))
}

/// Runs the lines with one of iproute2's programs.
pub fn batch(host: &Namespace, program: &str, lines: &str) -> Result<()> {
    const FILE: &str = "/run/batch";
    host.write(FILE, lines)?;
    host.output(program, &["-batch", FILE]).map(drop)
}
