//! Real drivers: the gateway's two links are emulated NICs, each cabled to one of the same kind and to nothing else.

use gateway::lab::{
    CLIENT, CLIENT6, HOME_LAN, HOME_LAN6, Lab, Namespace, Offload, PUBLIC, PUBLIC6, REMOTE, REMOTE6,
    Topology, exchange, wait_for,
};

use crate::flow::Flow;
use crate::is_oldest_kernel;
use crate::shares::{Shares, interface};
use crate::support::*;
use crate::traffic::*;

/// The fifth bytes of the addresses that `cargo xtask test --kernel` gives the NICs of each kind.
const VIRTIO_NET: u8 = 0;
const E1000E: u8 = 1;

#[test]
fn virtio_net() {
    let (lab, reports_xdp) = (start_on_nics(VIRTIO_NET), !is_oldest_kernel());
    let home = lab.gateway("home");
    if !reports_xdp {
        Flow::from(&lab, "client").assert_on(&lab, "tc-fast");
        home.reconfigure("datapath.mode = 'xdp'").unwrap();
    }
    let dispatchers = || ["lan", "wan"].map(|name| xdp_program(home.host(), name));
    let attached = dispatchers();
    assert!(attached.iter().all(Option::is_some));
    assert_outlasts_every_change(&lab, "xdp");
    if reports_xdp {
        assert_a_shaper_leaves_xdp_attached(&lab);
    }
    assert_eq!(dispatchers(), attached, "a driver was given another program");
}

#[test]
fn e1000e() {
    let lab = start_on_nics(E1000E);
    let reason = if is_oldest_kernel() { "Linux 6.3" } else { "the driver of wan has no native XDP" };
    assert_contains(interface(lab.gateway("home"), "wan")["reason"].as_str().unwrap(), &[reason]);
    assert_outlasts_every_change(&lab, "tc-fast");
}

fn assert_outlasts_every_change(lab: &Lab, path: &str) {
    let (home, host, flow) = (lab.gateway("home"), lab.host("home"), Flow::from(lab, "client"));
    assert_everything_passes(lab, ETHERNET_MTU);
    assert_the_ipv6_firewall_works(lab, path);
    flow.assert_on(lab, path);

    assert_eq!(drops(home), home.count("/drops/filtered").unwrap());

    let changes = carrier_changes(lab);
    flow.assert_outlasts(|| home.restart().unwrap());
    flow.assert_outlasts(|| home.reconfigure("nat.udp_timeout = '4m'").unwrap());
    flow.assert_on(lab, path);
    assert_eq!(carrier_changes(lab), changes, "a restart or a reload has bounced a link");

    for name in ["wan", "lan"] {
        host.set_down(name).unwrap();
        host.set_up(name).unwrap();
    }
    flow.recover();
    flow.assert_on(lab, path);

    // On Linux 6.1, virtio-net has XDP for one page alone.
    for mtu in [1400, if is_oldest_kernel() { 3000 } else { 9000 }] {
        for (host, name, ..) in ENDS {
            lab.host(host).set_mtu(name, mtu).unwrap();
        }
        flow.recover();
        flow.assert_on(lab, path);
        let (inside, outside) = connect_out(lab);
        Shares::during(home, || exchange(&inside, &outside, BULK).unwrap()).assert_mostly(path);
    }
    for host in ["client", "remote"] {
        assert_eq!(snmp(lab, host, "InCsumErrors") + snmp(lab, host, "InHdrErrors"), 0, "{host}");
    }
}

fn assert_the_ipv6_firewall_works(lab: &Lab, path: &str) {
    let (home, client, remote) = (lab.gateway("home"), lab.host("client"), lab.host("remote"));
    let listener = remote.listen((REMOTE6, 80)).unwrap();
    let inside = client.connect((REMOTE6, 80)).unwrap();
    let outside = listener.accept().unwrap().0;
    Shares::during(home, || exchange(&inside, &outside, BULK).unwrap()).assert_mostly(path);

    let listener = client.listen((CLIENT6, 8000)).unwrap();
    assert!(remote.connect_within((CLIENT6, 8000), SILENCE).is_err(), "the port is open");
    wait_for("the drop to be counted", || Ok(home.status()?["drops"]["filtered"].is_number())).unwrap();
    client.output(PORTGATE, &["pcp", "map", "-6", "tcp", "8000"]).unwrap();
    let caller = remote.connect((CLIENT6, 8000)).unwrap();
    exchange(&caller, &listener.accept().unwrap().0, 64 << 10).unwrap();
}

fn assert_a_shaper_leaves_xdp_attached(lab: &Lab) {
    let (host, flow) = (lab.host("home"), Flow::from(lab, "client"));
    for name in ["wan", "lan"] {
        run(host, &format!("tc qdisc add dev {name} root cake bandwidth 1gbit"));
    }
    flow.assert_on(lab, "tc-fast");
    for name in ["wan", "lan"] {
        run(host, &format!("tc qdisc delete dev {name} root"));
    }
    flow.assert_on(lab, "xdp");
}

fn carrier_changes(lab: &Lab) -> [String; 2] {
    ["lan", "wan"]
        .map(|name| lab.host("home").read(&format!("/sys/class/net/{name}/carrier_changes")).unwrap())
}

/// In the order of the last bytes of their addresses. The first two share a cable, and so do the others.
const ENDS: [(&str, &str, std::net::Ipv4Addr, std::net::Ipv6Addr); 4] = [
    ("client", "eth0", CLIENT, CLIENT6),
    ("home", "lan", HOME_LAN, HOME_LAN6),
    ("home", "wan", PUBLIC, PUBLIC6),
    ("remote", "eth0", REMOTE, REMOTE6),
];

/// The `firewall6` lab, with NICs in the place of its veth pairs.
fn start_on_nics(kind: u8) -> Lab {
    let lab = Topology::firewall6().build(PORTGATE).unwrap();
    for name in ["lan", "wan"] {
        lab.host("home").delete_link(name).unwrap();
    }
    for (number, (host, name, ipv4, ipv6)) in ENDS.into_iter().enumerate() {
        let host = lab.host(host);
        take_nic(host, &format!("52:54:00:70:{kind:02x}:{number:02x}"), name);
        host.sysctl(&format!("net/ipv6/conf/{name}/keep_addr_on_down"), "1").unwrap();
        host.set_up(name).unwrap();
        // QEMU 7.2 cuts a large packet for a hub into IP fragments and not into segments, and garbles one of IPv6.
        if kind == E1000E {
            host.set_offload(name, Offload::Tso, false).unwrap();
        }
        for address in [format!("{ipv4}/24"), format!("{ipv6}/64")] {
            host.add_address(name, &address).unwrap();
        }
    }
    lab.host("client").add_route("0.0.0.0/0", HOME_LAN).unwrap();
    lab.host("client").add_route("::/0", HOME_LAN6).unwrap();
    lab.host("remote").add_route("::/0", PUBLIC6).unwrap();
    for (host, name, ..) in ENDS {
        let state = || lab.host(host).read(&format!("/sys/class/net/{name}/carrier"));
        wait_for("a carrier", || Ok(state()?.trim() == "1")).unwrap();
    }
    lab.host("home").hide_kernel_btf().unwrap();
    let changes = carrier_changes(&lab);
    lab.gateway("home").start().unwrap();
    assert_eq!(carrier_changes(&lab), changes, "the start has bounced a link");
    lab
}

/// Moves the guest's NIC with this address into a host.
fn take_nic(host: &Namespace, mac: &str, name: &str) {
    let has_mac = |entry: &std::fs::DirEntry| {
        std::fs::read_to_string(entry.path().join("address")).is_ok_and(|it| it.trim() == mac)
    };
    let nic = std::fs::read_dir("/sys/class/net").unwrap().flatten().find(has_mac);
    let nic = nic.unwrap_or_else(|| panic!("no NIC has the address {mac}: run `cargo xtask test --kernel`"));
    let occupant = host.spawn("sleep", &["60"]).unwrap();
    let mut ip = std::process::Command::new("ip");
    ip.args(["link", "set", "dev"]).arg(nic.file_name()).args([
        "netns",
        &occupant.id().to_string(),
        "name",
        name,
    ]);
    gateway::lab::stdout_of(&mut ip).unwrap();
}
