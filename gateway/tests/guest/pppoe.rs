//! A WAN that is a PPPoE session: no Ethernet header, a small MTU, and an interface that comes and goes.

use std::net::Ipv4Addr;
use std::process::Stdio;

use gateway::lab::{
    CLIENT, HOME_LAN, Lab, Links, PUBLIC, Process, REMOTE, Topology, cached_tool, exchange, wait_for,
};
use nix::sys::signal::Signal;

use crate::support::*;
use crate::traffic::*;

/// RFC 2516 §7.
pub const MTU: u32 = 1492;
const CONCENTRATOR: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 1);
const NEXT_PUBLIC: Ipv4Addr = Ipv4Addr::new(203, 0, 113, 2);
const ISP: Ipv4Addr = Ipv4Addr::new(203, 0, 113, 9);

#[test]
fn traffic_passes_and_segments_are_clamped() {
    let (lab, _session) = start_with_session();
    assert_everything_passes(&lab, MTU);
    assert_carried_by(&lab, "tc-fast");
}

#[test]
fn a_session_comes_back_with_another_address_and_nothing_leaks_meanwhile() {
    let (lab, session) = start_with_session();
    let (home, server) = (lab.gateway("home"), (REMOTE, 7000));
    let (inside, outside) =
        (lab.host("client").udp((CLIENT, 4000)).unwrap(), lab.host("remote").udp(server).unwrap());
    assert_eq!(round_trip(&inside, server, &outside).ip(), PUBLIC);

    session.end(&lab);
    wait_for("the address to go", || Ok(home.status()?["public_address"].is_null())).unwrap();
    // This holds open the moment in which the new interface has no program yet.
    home.signal(Signal::SIGSTOP).unwrap();
    let _session = Session::begin(&lab, "dsl", 2, NEXT_PUBLIC);
    assert_not_delivered(&inside, server, &outside);
    home.signal(Signal::SIGCONT).unwrap();

    home.wait_for_public_address(NEXT_PUBLIC).unwrap();
    assert_eq!(home.count("/drops/wan_not_attached").unwrap(), 1);
    assert_eq!(round_trip(&inside, server, &outside).ip(), NEXT_PUBLIC);
    let (inside, outside) = connect_out(&lab);
    exchange(&inside, &outside, BULK).unwrap();
}

/// `client`, `home`, `isp`, `remote`. Only the link between `home` and `isp` has the small MTU.
fn start_with_session() -> (Lab, Session) {
    let topology =
        Topology::new().lan_host("client", CLIENT).plug("lan", "home", "lan", &[&format!("{HOME_LAN}/24")]);
    let lab = with_isp(topology).gateway("home", "ppp0", &["lan"]).build(PORTGATE).unwrap();
    let session = Session::begin(&lab, "dsl", 1, PUBLIC);
    lab.gateway("home").start().unwrap();
    (lab, session)
}

/// Cables `home` to `isp` by the link `dsl` of each, and puts `remote` behind `isp`.
pub fn with_isp(topology: Topology) -> Topology {
    topology
        .links(Links::Plain)
        .plug("access", "home", "dsl", &[])
        .plug("access", "isp", "dsl", &[])
        .plug("internet", "isp", "eth0", &[&format!("{ISP}/29")])
        .plug("internet", "remote", "eth0", &[&format!("{REMOTE}/29")])
        .route("remote", "203.0.113.0/29", ISP)
        .router("isp")
}

/// pppd on `home` and on `isp`, over the kernel's PPPoE. Both are told the session's number, which
/// discovery would otherwise settle.
pub struct Session([Process; 2]);

impl Session {
    pub fn begin(lab: &Lab, link: &str, number: u16, address: Ipv4Addr) -> Self {
        let ends = [
            pppd(lab, ["isp", "home"], link, number, &format!("{CONCENTRATOR}:{address}")),
            pppd(lab, ["home", "isp"], link, number, "noipdefault"),
        ];
        for host in ["isp", "home"].map(|name| lab.host(name)) {
            wait_for("IPCP to finish", || Ok(host.read("/proc/thread-self/net/route")?.contains("ppp0")))
                .unwrap_or_else(|error| {
                    panic!("{error}\n{}", host.read("/run/pppd.log").unwrap_or_default())
                });
        }
        lab.host("home").add_route("0.0.0.0/0", CONCENTRATOR).unwrap();
        Self(ends)
    }

    fn end(self, lab: &Lab) {
        drop(self.0);
        for host in ["isp", "home"] {
            wait_for("ppp0 to go", || Ok(lab.host(host).index("ppp0").is_err())).unwrap();
        }
    }
}

fn pppd(lab: &Lab, [host, peer]: [&str; 2], link: &str, number: u16, addresses: &str) -> Process {
    let plugin = cached_tool("ppp/usr/lib/pppd/2.4.9/pppoe.so").unwrap();
    let peer = lab.host(peer).read("/sys/class/net/dsl/address").unwrap();
    let options = format!(
        "nic-{link} pppoe-sess {number}:{peer} {addresses} mtu {MTU} mru {MTU} \
         nodetach noauth noccp noipv6 lcp-restart 1 lcp-max-configure 30 logfile /run/pppd.log"
    );
    let arguments = ["plugin", plugin.to_str().unwrap()].into_iter().chain(options.split_whitespace());
    let mut command = lab.host(host).command(cached_tool("ppp/usr/sbin/pppd").unwrap());
    command.args(arguments).stdin(Stdio::null()).stdout(Stdio::null());
    Process::spawn(command).unwrap()
}
