//! Routes, neighbours, MTUs, shapers and whole interfaces change under running flows.

mod routes;

use std::net::{IpAddr, Ipv4Addr, UdpSocket};

use gateway::lab::{CLIENT, HOME_LAN, Lab, Namespace, Offload, PUBLIC, REMOTE, Topology, exchange, wait_for};

use crate::flow::Flow;
use crate::lans::{GUEST, two_lans};
use crate::support::*;
use crate::traffic::BULK;

const NEXT_PUBLIC: Ipv4Addr = Ipv4Addr::new(203, 0, 113, 2);
const NEXT_MAC: &str = "02:00:00:00:00:99";

on_every_path!(
    flows_follow_their_routes,
    flows_follow_their_neighbours,
    a_neighbour_that_changes_in_silence_is_found_with_or_without_the_daemon,
    flows_learn_of_a_smaller_mtu_on_either_side,
    a_wan_that_is_made_again_leaks_nothing_before_the_daemon_sees_it,
    flows_outlast_each_interface_and_the_external_address,
);

fn flows_follow_their_routes(mode: &str) {
    let (backup, server) = (Ipv4Addr::new(203, 0, 113, 11), Ipv4Addr::new(198, 51, 100, 7));
    let lab = start_on(mode, two_lans().plug("internet", "backup", "eth0", &[&format!("{backup}/24")]));
    let home = lab.host("home");
    for host in ["remote", "backup"] {
        lab.host(host).add_address("lo", &format!("{server}/32")).unwrap();
    }
    let mut flow = Flow::between(&lab, "client", server);
    flow.assert_on(&lab, mode);
    let public = flow.round_trip();

    // The server is now behind another router.
    flow.outside = lab.host("backup").udp(flow.server).unwrap();
    home.add_route("0.0.0.0/0", backup).unwrap();
    assert_eq!(flow.recover(), public);
    flow.assert_on(&lab, mode);

    // The client is now behind another LAN.
    lab.host("guest").add_address("lo", &format!("{CLIENT}/32")).unwrap();
    flow.inside = lab.host("guest").udp((CLIENT, flow.inside.local_addr().unwrap().port())).unwrap();
    home.add_route(&format!("{CLIENT}/32"), GUEST).unwrap();
    assert_eq!(flow.recover(), public);
    flow.assert_on(&lab, mode);

    for block in [format!("route add blackhole {server}"), format!("rule add from {CLIENT} blackhole")] {
        run(home, &format!("ip {block}"));
        wait_for("the flow to stop", || Ok(!flow.gets_out())).unwrap();
        run(home, &format!("ip {}", block.replace("add", "delete")));
        assert_eq!(flow.recover(), public);
    }
}

fn flows_follow_their_neighbours(mode: &str) {
    let lab = start_on(mode, Topology::home());
    let (flow, (inside, outside)) = (Flow::from(&lab, "client"), connect_out(&lab));
    flow.assert_on(&lab, mode);
    run(lab.host("home"), "ip neighbour flush all");
    flow.assert_on(&lab, mode);
    for host in ["client", "remote"].map(|name| lab.host(name)) {
        host.sysctl("net/ipv4/conf/eth0/arp_notify", "1").unwrap();
        run(host, &format!("ip link set eth0 address {NEXT_MAC}"));
        flow.recover();
        flow.assert_on(&lab, mode);
        exchange(&inside, &outside, BULK).unwrap();
    }
}

/// The receiver sends nothing, so only the kernel's probes can find it, and only packets prompt those.
fn a_neighbour_that_changes_in_silence_is_found_with_or_without_the_daemon(mode: &str) {
    let lab = start_on(mode, Topology::home());
    for (key, value) in
        [("base_reachable_time_ms", "200"), ("delay_first_probe_time", "1"), ("retrans_time_ms", "50")]
    {
        lab.host("home").sysctl(&format!("net/ipv4/neigh/wan/{key}"), value).unwrap();
    }
    let flow = Flow::from(&lab, "client");
    flow.assert_on(&lab, mode);
    // Each change of a route makes the fast path look its next hops up again.
    run(lab.host("remote"), "ip link set eth0 address 02:00:00:00:00:77");
    let mut metrics = 1..;
    wait_for("the flow to get out while routes change", || {
        run(
            lab.host("home"),
            &format!("ip route add blackhole 10.99.0.0/16 metric {}", metrics.next().unwrap()),
        );
        Ok(flow.gets_out())
    })
    .unwrap();
    flow.recover();
    flow.assert_on(&lab, mode);
    lab.gateway("home").stop().unwrap();
    run(lab.host("remote"), &format!("ip link set eth0 address {NEXT_MAC}"));
    wait_for("the flow to get out", || Ok(flow.gets_out())).unwrap();
}

fn flows_learn_of_a_smaller_mtu_on_either_side(mode: &str) {
    let lab = start_on(mode, Topology::home());
    let (flow, (inside, outside)) = (Flow::from(&lab, "client"), connect_out(&lab));
    let public = flow.round_trip();
    flow.inside.connect(flow.server).unwrap();
    flow.outside.connect(public).unwrap();
    exchange(&inside, &outside, BULK).unwrap();
    for (interface, far_end, mtu, sender) in
        [("wan", "remote", 1400, &flow.inside), ("lan", "client", 1300, &flow.outside)]
    {
        lab.host(far_end).set_mtu("eth0", mtu).unwrap();
        lab.host("home").set_mtu(interface, mtu).unwrap();
        wait_for("the sender to learn the MTU", || {
            // The error is reported to the send after it.
            let _ = sender.send(&vec![0; mtu as usize - 27]);
            Ok(path_mtu(sender) == mtu)
        })
        .unwrap();
        sender.take_error().unwrap();
        exchange(&inside, &outside, BULK).unwrap();
    }
    flow.assert_on(&lab, mode);
}

fn path_mtu(socket: &UdpSocket) -> u32 {
    nix::sys::socket::getsockopt(socket, nix::sys::socket::sockopt::IpMtu).unwrap().cast_unsigned()
}

fn a_wan_that_is_made_again_leaks_nothing_before_the_daemon_sees_it(mode: &str) {
    let lab = start_on(mode, Topology::home());
    let (home, flow) = (lab.gateway("home"), Flow::from(&lab, "client"));
    flow.assert_on(&lab, mode);
    home.kill().unwrap();
    lab.host("home").delete_link("wan").unwrap();
    make_wan(&lab, NEXT_PUBLIC);
    // The old address is someone else's now, while the programs still take it for their own.
    lab.host("remote").add_address("eth0", &format!("{PUBLIC}/24")).unwrap();
    assert_not_delivered(&flow.inside, flow.server, &flow.outside);
    let (inside, outside) = (
        lab.host("client").udp((CLIENT, 0)).unwrap(),
        lab.host("remote").udp((Ipv4Addr::UNSPECIFIED, 7000)).unwrap(),
    );
    for address in [REMOTE, PUBLIC] {
        assert_not_delivered(&inside, (address, 7000), &outside);
    }

    home.start().unwrap();
    assert!(home.count("/drops/wan_not_attached").unwrap() >= 2);
    assert_eq!(flow.round_trip().ip(), NEXT_PUBLIC);
    flow.assert_on(&lab, mode);
}

fn flows_outlast_each_interface_and_the_external_address(mode: &str) {
    let lab = start_on(mode, Topology::home());
    let (home, client) = (lab.host("home"), lab.host("client"));
    let (flow, (inside, outside)) = (Flow::from(&lab, "client"), connect_out(&lab));
    let assert_goes_on = || {
        assert_eq!(flow.recover().ip(), PUBLIC);
        flow.assert_on(&lab, mode);
        exchange(&inside, &outside, BULK).unwrap();
    };
    assert_goes_on();
    assert_no_leak(&lab, || {
        home.delete_link("wan").unwrap();
        make_wan(&lab, PUBLIC);
    });
    assert_goes_on();

    home.delete_link("lan").unwrap();
    plug_in(home, "lan", client);
    home.add_address("lan", &format!("{HOME_LAN}/24")).unwrap();
    client.add_address("eth0", &format!("{CLIENT}/24")).unwrap();
    client.add_route("0.0.0.0/0", HOME_LAN).unwrap();
    assert_goes_on();

    assert_no_leak(&lab, || {
        home.delete_address("wan", &format!("{PUBLIC}/24")).unwrap();
        run(home, "ip route add default dev wan");
        wait_for("the flow to stop", || Ok(!flow.gets_out())).unwrap();
        home.add_address("wan", &format!("{NEXT_PUBLIC}/24")).unwrap();
    });
    assert_eq!(flow.recover().ip(), NEXT_PUBLIC);
    flow.assert_on(&lab, mode);
}

/// The lab's own links also turn TSO off, which the kernel refuses once the daemon has attached XDP.
pub fn plug_in(home: &Namespace, interface: &str, host: &Namespace) {
    home.add_veth(interface, host, "eth0").unwrap();
    host.set_offload("eth0", Offload::TxChecksum, false).unwrap();
    host.set_offload("eth0", Offload::Gro, true).unwrap();
}

pub fn make_wan(lab: &Lab, address: Ipv4Addr) {
    let (home, remote) = (lab.host("home"), lab.host("remote"));
    plug_in(home, "wan", remote);
    remote.add_address("eth0", &format!("{REMOTE}/24")).unwrap();
    home.add_address("wan", &format!("{address}/24")).unwrap();
    home.add_route("0.0.0.0/0", REMOTE).unwrap();
}

/// Sends a datagram every millisecond, from before `change` until they arrive again after it.
fn assert_no_leak(lab: &Lab, change: impl FnOnce() + Send) {
    let flow = Flow::from(lab, "client");
    flow.round_trip();
    flow.outside.set_nonblocking(true).unwrap();
    let send_and_look = || {
        flow.inside.send_to(b"probe", flow.server).unwrap();
        std::thread::sleep(std::time::Duration::from_millis(1));
        let sources = std::iter::from_fn(|| Some(flow.outside.recv_from(&mut [0; 8]).ok()?.1.ip()));
        sources.inspect(|source| assert_ne!(*source, IpAddr::from(CLIENT))).count()
    };
    std::thread::scope(|scope| {
        let changing = scope.spawn(change);
        while !changing.is_finished() {
            send_and_look();
        }
    });
    wait_for("datagrams to arrive again", || Ok(send_and_look() > 0)).unwrap();
}
