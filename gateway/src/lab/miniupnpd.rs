//! Debian's miniupnpd on nftables: a gateway that we did not write.

use std::fs::File;
use std::net::Ipv4Addr;
use std::process::Stdio;

use anyhow::{Result, bail};

use super::{Namespace, Process, peer_program, wait_for};

const CONFIG: &str = "/run/miniupnpd.conf";
const LOG: &str = "/run/miniupnpd.log";

/// A masquerading router that serves UPnP IGD, PCP and NAT-PMP. Dropping it ends the daemon.
pub struct Miniupnpd {
    host: Namespace,
    daemon: Process,
}

impl Miniupnpd {
    /// The external address that it reports, since it refuses one from a documentation range. Its rules
    /// match the interface, so send to the lab's own address, never to this one.
    pub const REPORTED: Ipv4Addr = Ipv4Addr::new(11, 0, 0, 1);
    /// The line for its configuration that turns PCP and NAT-PMP off.
    pub const UPNP_ALONE: &str = "enable_natpmp=no";

    /// Starts it on a [router](super::Topology::router), and waits until it serves. `extra` is more
    /// lines for its configuration file.
    pub fn start(host: &Namespace, wan: &str, lan: &str, extra: &str) -> Result<Self> {
        host.output("nft", &[&ruleset(wan)])?;
        host.write(CONFIG, &config(wan, lan, extra))?;
        let log = host.run(|| File::create(LOG))?;
        let mut command = host.command(peer_program("miniupnpd-nftables", "miniupnpd")?);
        command.args(["-d", "-f", CONFIG, "-P", "/run/miniupnpd.pid"]);
        command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
        let mut started = Self { host: host.clone(), daemon: Process::spawn(command)? };
        let last_word = if extra.contains(Self::UPNP_ALONE) {
            "HTTP listening on port"
        } else {
            "Listening for NAT-PMP/PCP traffic"
        };
        wait_for("miniupnpd to serve", || match started.daemon.exit_status()? {
            Some(status) => bail!("miniupnpd ended with {status}:\n{}", started.log()),
            None => Ok(started.log().contains(last_word)),
        })?;
        Ok(started)
    }

    pub fn pid(&self) -> u32 {
        self.daemon.id()
    }

    pub fn log(&self) -> String {
        self.host.read(LOG).unwrap_or_else(|error| format!("{error:#}"))
    }
}

impl Drop for Miniupnpd {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("---- miniupnpd ----\n{}", self.log());
        }
    }
}

fn config(wan: &str, lan: &str, extra: &str) -> String {
    let reported = Miniupnpd::REPORTED;
    let natpmp = if extra.contains(Miniupnpd::UPNP_ALONE) { "" } else { "enable_natpmp=yes" };
    format!(
        "ext_ifname={wan}
        ext_ip={reported}
        listening_ip={lan}
        ipv6_disable=yes
        {natpmp}
        secure_mode=yes
        uuid=00000000-0000-4000-8000-000000000001
        upnp_table_name=miniupnpd
        upnp_nat_table_name=miniupnpd
        upnp_forward_chain=admitted
        upnp_nat_chain=inbound
        upnp_nat_postrouting_chain=outbound
        {extra}\n"
    )
}

/// The chains that miniupnpd fills. The first lines empty what an earlier run left, as a reboot would.
fn ruleset(wan: &str) -> String {
    format!(
        "add table inet miniupnpd
        delete table inet miniupnpd
        table inet miniupnpd {{
            chain admitted {{ }}
            chain inbound {{ }}
            chain outbound {{ }}
            chain forward {{ type filter hook forward priority 0; jump admitted; }}
            chain prerouting {{ type nat hook prerouting priority -100; jump inbound; }}
            chain postrouting {{ type nat hook postrouting priority 100; jump outbound; oifname {wan} masquerade; }}
        }}"
    )
}
