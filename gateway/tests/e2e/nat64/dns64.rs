//! deploy/unbound-dns64.conf, as it is shipped. `remote` plays the Internet's name servers.

use std::net::Ipv6Addr;

use gateway::lab::{CLIENT6, HOME_LAN6, REMOTE, Topology, cached_tool, embedded, exchange, wait_for};

use crate::support::*;

const SHIPPED: &str = include_str!("../../../../deploy/unbound-dns64.conf");
const FOR_THE_LAB: &str = r#"
	username: ""
	chroot: ""
	directory: "/run"
	pidfile: ""
	use-syslog: no
forward-zone:
	name: "."
	forward-addr: 203.0.113.10
"#;
/// For the AAAA records of www.example.com.
const QUERY: &[u8] = b"\0\x01\x01\0\0\x01\0\0\0\0\0\0\x03www\x07example\x03com\0\0\x1c\0\x01";

#[test]
fn unbound_leads_an_ipv6_host_to_an_ipv4_server() {
    let lab = start(Topology::nat64());
    let (client, home, remote) = (lab.host("client"), lab.host("home"), lab.host("remote"));
    let arguments = format!(
        "--no-daemon --log-facility=/run/log --conf-file=/dev/null --no-resolv --no-hosts --local=/example.com/ \
         --host-record=www.example.com,{REMOTE}"
    );
    let dnsmasq = cached_tool("dnsmasq-base/usr/sbin/dnsmasq").unwrap();
    let _dnsmasq = remote.spawn(dnsmasq, &Vec::from_iter(arguments.split(' '))).unwrap();
    wait_for("dnsmasq to serve", || Ok(remote.read("/proc/thread-self/net/udp")?.contains(":0035 ")))
        .unwrap();
    home.write("/run/unbound.conf", &format!("{SHIPPED}{FOR_THE_LAB}")).unwrap();
    let unbound = cached_tool("unbound/usr/sbin/unbound").unwrap();
    // As at boot, it starts before the LAN has its address.
    home.delete_address("lan", &format!("{HOME_LAN6}/64")).unwrap();
    let _unbound = home.spawn(unbound, &["-d", "-c", "/run/unbound.conf"]).unwrap();
    wait_for("unbound to serve", || Ok(home.read("/proc/thread-self/net/udp6")?.contains(":0035 "))).unwrap();
    home.add_address("lan", &format!("{HOME_LAN6}/64")).unwrap();

    let (resolver, mut answer) = (client.udp((CLIENT6, 0)).unwrap(), [0; 512]);
    resolver.send_to(QUERY, (HOME_LAN6, 53)).unwrap();
    let len = resolver.recv(&mut answer).unwrap();
    let address = Ipv6Addr::from(*answer[..len].last_chunk::<16>().unwrap());
    assert_eq!(address, embedded(REMOTE), "{:02x?}", &answer[..len]);
    let listener = remote.listen((REMOTE, 80)).unwrap();
    let inside = client.connect((address, 80)).unwrap();
    exchange(&inside, &listener.accept().unwrap().0, 1000).unwrap();
}
