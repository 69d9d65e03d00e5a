//! Interfaces with no Ethernet header, as PPP and WireGuard have none. XDP cannot serve them.
#![allow(unsafe_code)]

use std::fs::File;
use std::io::{Read, Write};
use std::net::Ipv4Addr;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use gateway::lab::{CLIENT, HOME_LAN, Lab, Namespace, PUBLIC, REMOTE, Topology};
use nix::poll::{PollFd, PollFlags, poll};

use crate::flow::Flow;
use crate::support::*;
use crate::traffic::*;

/// WireGuard's.
const MTU: u32 = 1420;

type End = (&'static str, &'static str, Ipv4Addr);
const WAN: [End; 2] = [("home", "wan", PUBLIC), ("remote", "eth0", REMOTE)];
const LAN: [End; 2] = [("home", "lan", HOME_LAN), ("client", "eth0", CLIENT)];

#[test]
fn the_wan_has_no_ethernet_header() {
    let (lab, _tunnel) = build(WAN, MTU, LAN);
    let home = lab.gateway("home");
    home.configure("datapath.mode = 'xdp'").unwrap();
    assert_contains(&home.start().unwrap_err().to_string(), &["wan has no Ethernet header", "auto"]);
    home.configure("datapath.mode = 'auto'").unwrap();
    home.start().unwrap();
    assert_everything_passes(&lab, MTU);
    assert_carried_by(&lab, "tc-fast");
}

#[test]
fn the_lan_has_no_ethernet_header() {
    let (lab, _tunnel) = build(LAN, ETHERNET_MTU, WAN);
    lab.gateway("home").start().unwrap();
    assert_everything_passes(&lab, ETHERNET_MTU);
    assert_carried_by(&lab, "tc-fast");
}

#[test]
fn an_ethernet_wan_comes_back_as_a_tunnel() {
    let lab = start(Topology::home());
    let flow = Flow::from(&lab, "client");
    flow.assert_on(&lab, "xdp");
    lab.host("home").delete_link("wan").unwrap();
    let _tunnel = Tunnel::between(&lab, WAN, MTU);
    assert_eq!(flow.recover().ip(), PUBLIC);
    flow.assert_on(&lab, "tc-fast");
}

fn build(tunnel: [End; 2], mtu: u32, cable: [End; 2]) -> (Lab, Tunnel) {
    // A host exists once it has a plug, and the tunnel's far end has no other.
    let mut topology = Topology::new().plug("unused", tunnel[1].0, "unused", &[]);
    for (host, interface, address) in cable {
        topology = topology.plug("cable", host, interface, &[&format!("{address}/24")]);
    }
    let lab = topology.gateway("home", "wan", &["lan"]).build(PORTGATE).unwrap();
    let tunnel = Tunnel::between(&lab, tunnel, mtu);
    lab.host("client").add_route("0.0.0.0/0", HOME_LAN).unwrap();
    (lab, tunnel)
}

/// Two tun devices, and threads that carry packets between them until this is dropped.
pub struct Tunnel(Arc<AtomicBool>);

impl Tunnel {
    pub fn between(lab: &Lab, ends: [End; 2], mtu: u32) -> Self {
        let [a, b] = ends.map(|(host, name, address)| {
            let (host, device) = (lab.host(host), open_tun(lab.host(host), name));
            host.set_mtu(name, mtu).unwrap();
            host.set_up(name).unwrap();
            host.add_address(name, &format!("{address}/24")).unwrap();
            Arc::new(device)
        });
        let open = Arc::new(AtomicBool::new(true));
        for (from, to) in [(a.clone(), b.clone()), (b, a)] {
            let open = open.clone();
            thread::spawn(move || carry(&from, &to, &open));
        }
        Self(open)
    }
}

impl Drop for Tunnel {
    fn drop(&mut self) {
        self.0.store(false, Ordering::Relaxed);
    }
}

fn carry(mut from: &File, mut to: &File, open: &AtomicBool) {
    let mut packet = [0; 2048];
    while open.load(Ordering::Relaxed) {
        if poll(&mut [PollFd::new(from.as_fd(), PollFlags::POLLIN)], 100_u8) == Ok(1) {
            let length = from.read(&mut packet).unwrap();
            to.write_all(&packet[..length]).unwrap();
        }
    }
}

fn open_tun(host: &Namespace, name: &str) -> File {
    let device = host.run(|| File::options().read(true).write(true).open("/dev/net/tun")).unwrap();
    let mut request = libc::ifreq {
        ifr_name: std::array::from_fn(|at| name.as_bytes().get(at).map_or(0, |&byte| byte as _)),
        ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_flags: (libc::IFF_TUN | libc::IFF_NO_PI) as _ },
    };
    // SAFETY: the request is the structure that TUNSETIFF takes, and outlives the call.
    let result = unsafe { libc::ioctl(device.as_raw_fd(), libc::TUNSETIFF, &raw mut request) };
    assert_eq!(result, 0, "cannot make {name}: {}", std::io::Error::last_os_error());
    device
}
