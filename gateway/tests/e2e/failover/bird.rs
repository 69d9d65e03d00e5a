//! Several active boxes.

use std::net::IpAddr;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;

use gateway::lab::{CLIENT, HOME_LAN, Lab, Topology, cached_tool};

use super::*;

const REMOTE: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 10);
const BOXES: [&str; 3] = ["box1", "box2", "box3"];

/// A subscriber in each share. The first is a home gateway, with `client` behind it.
fn lab() -> Lab {
    let mut topology = Topology::new()
        .plug("internet", "remote", "eth0", &[&format!("{REMOTE}/24")])
        .plug("internet", "edge", "out", &["192.0.2.1/24"])
        .route("remote", "203.0.113.0/24", [192, 0, 2, 1])
        .plug("outside", "edge", "boxes", &["198.51.100.1/24"])
        .plug("inside", "access", "boxes", &["10.0.0.1/24"])
        .router("edge")
        .router("access");
    for (share, (name, subscriber)) in (0..).zip(BOXES.into_iter().zip(["home", "second", "third"])) {
        let line = format!("line{share}");
        topology = topology
            .plug("outside", name, "wan", &[&format!("198.51.100.{}/24", 11 + share)])
            .plug("inside", name, "lan", &[&format!("10.0.0.{}/24", 11 + share)])
            .gateway(name, "wan", &["lan"])
            .config(name, BOX)
            .config(name, &format!("wan.addresses = ['203.0.113.{}/28']", 16 * share))
            // No announcement crosses the access router, and the test cannot wait ten minutes for a renewal.
            .config(name, "pcp.min_lifetime = 8\npcp.max_lifetime = 8")
            .plug(&line, "access", &line, &[&format!("100.{}.0.1/24", 64 + share)])
            .plug(&line, subscriber, "wan", &[&format!("100.{}.0.2/24", 64 + share)])
            .route(subscriber, ANYWHERE, [100, 64 + share, 0, 1]);
    }
    let topology = topology
        .plug("lan", "home", "lan", &[&format!("{HOME_LAN}/24")])
        .lan_host("client", CLIENT)
        .gateway("home", "wan", &["lan"])
        .config("home", "upstream.servers = ['192.0.0.9']");
    topology.build(PORTGATE).unwrap()
}

fn bird(host: &Namespace, config: &str) -> Daemon {
    host.output("mkdir", &["/run/bird"]).unwrap();
    let mut command = host.command(cached_tool("bird2/usr/sbin/bird").unwrap());
    command.args(["-f", "-c", &format!("{DEPLOY}/bird/{config}.conf")]);
    Daemon::start(host, "bird", command, "Started")
}

fn start_box(gateway: &Gateway) -> [Daemon; 2] {
    let host = gateway.host();
    gateway.start().unwrap();
    install(host);
    let birdc = cached_tool("bird2/usr/sbin/birdc").unwrap();
    host.output("install", &[birdc.to_str().unwrap(), &format!("{DEPLOY}/bird/portgate-bird"), SBIN])
        .unwrap();
    [bird(host, gateway.name()), Daemon::start(host, "watcher", contained(host, "portgate-bird"), "")]
}

/// The number of the box whose pool has the address.
fn box_of(address: IpAddr) -> u8 {
    let IpAddr::V4(address) = address else { panic!("{address}") };
    let [203, 0, 113, last] = address.octets() else { panic!("{address} is in no pool") };
    last / 16 + 1
}

/// A subscriber's socket, and the remote one that it talks to.
struct Flow(UdpSocket, UdpSocket);

impl Flow {
    fn new(lab: &Lab, host: &str) -> Self {
        Self(
            lab.host(host).udp((Ipv4Addr::UNSPECIFIED, 0)).unwrap(),
            lab.host("remote").udp((REMOTE, 0)).unwrap(),
        )
    }

    /// Waits until packets pass both ways through this box, and returns their public endpoint.
    fn await_box(&self, number: u8) -> SocketAddr {
        let source = || await_delivery(&self.0, self.1.local_addr().unwrap(), &self.1);
        wait_for(&format!("service from box {number}"), || Ok(box_of(source().ip()) == number)).unwrap();
        let public = source();
        await_delivery(&self.1, public, &self.0);
        public
    }

    /// Every packet arrives while `work` goes on, from one public endpoint.
    fn undisturbed_by(&self, public: SocketAddr, work: impl FnOnce()) {
        let (working, done) = mpsc::channel::<()>();
        thread::scope(|scope| {
            scope.spawn(move || {
                while done.recv_timeout(Duration::from_millis(5)) == Err(RecvTimeoutError::Timeout) {
                    assert_eq!(round_trip(&self.0, self.1.local_addr().unwrap(), &self.1), public);
                }
            });
            work();
            drop(working);
        });
    }
}

/// The client's UPnP mapping admits a stranger, on an address of this box.
fn await_mapping_on(lab: &Lab, number: u8) {
    let home = lab.gateway("home");
    wait_for("the mapping to move", || Ok(box_of(public_address(home).into()) == number)).unwrap();
    let (stranger, console) = (lab.host("remote").udp((REMOTE, 0)), lab.host("client").udp((CLIENT, 3074)));
    await_delivery(&stranger.unwrap(), (public_address(home), 3075), &console.unwrap());
}

#[test]
fn a_failed_box_hands_its_subscribers_on_and_disturbs_no_others() {
    let lab = lab();
    lab.host("access").output("ip", &["-batch", &format!("{DEPLOY}/bird/access-router.rules")]).unwrap();
    let _routers = [bird(lab.host("access"), "access-router"), bird(lab.host("edge"), "edge-router")];
    let [on_first, _on_second, _on_third] = BOXES.map(|name| start_box(lab.gateway(name)));
    let [first, second, third] = ["client", "second", "third"].map(|host| Flow::new(&lab, host));
    Flow::new(&lab, "home").await_box(1);
    let (seconds, thirds) = (second.await_box(2), third.await_box(3));
    lab.gateway("home").start().unwrap();
    public_address(lab.gateway("home"));
    upnpc(&lab, &format!("-a {CLIENT} 3074 3075 UDP"));
    await_mapping_on(&lab, 1);

    third.undisturbed_by(thirds, || {
        second.undisturbed_by(seconds, || {
            cut_power(lab.gateway("box1"), on_first);
            first.await_box(2);
            await_mapping_on(&lab, 2);
        });
        // BIRD lives on, so only the health check can tell.
        lab.gateway("box2").kill().unwrap();
        first.await_box(3);
        second.await_box(3);
        wait_for("the pools to be withdrawn", || {
            Ok(lab.host("edge").output("ip", &["route", "show", "proto", "bird"])?.lines().count() == 1)
        })
        .unwrap();
        lab.gateway("box2").start().unwrap();
        second.await_box(2);
    });
}
