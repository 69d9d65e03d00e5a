//! Who is served UPnP, PCP and NAT-PMP.

use gateway::lab::{CLIENT, ControlPoint, HOME_LAN, REMOTE, Topology};

use super::*;

const SEARCH: &[u8] =
    b"M-SEARCH * HTTP/1.1\r\nHOST: 239.255.255.250:1900\r\nMAN: \"ssdp:discover\"\r\nMX: 1\r\nST: upnp:rootdevice\r\n\r\n";
/// NAT-PMP's request for the external address.
const ADDRESS_REQUEST: &[u8] = &[0, 0];

/// Whether SSDP and PCP's port answer this socket. `patience` is how long it waits for each.
fn is_answered(socket: &UdpSocket, patience: std::time::Duration) -> [bool; 2] {
    socket.set_read_timeout(Some(patience)).unwrap();
    [(SEARCH, 1900), (ADDRESS_REQUEST, 5351)].map(|(request, port)| {
        socket.send_to(request, (HOME_LAN, port)).unwrap();
        socket.recv(&mut [0; 1024]).is_ok()
    })
}

#[test]
fn guests_get_the_internet_and_no_mappings() {
    let lab = start(Topology::home());
    let (home, guest) = (lab.gateway("home"), udp(&lab, "client", "0.0.0.0:0"));
    let control = ControlPoint::discover(lab.host("client"), CLIENT).unwrap();
    upnpc(&lab, &format!("-a {CLIENT} 8000 8080 TCP"));
    home.reconfigure("lan.no_port_mapping = ['lan']").unwrap();
    assert_eq!(is_answered(&guest, SILENCE), [false; 2]);
    assert!(control.call("GetExternalIPAddress", &[]).is_err());
    assert_tcp_closed(&lab, 8080, 8000);
    round_trip(&udp(&lab, "client", "0.0.0.0:0"), (REMOTE, 7), &udp(&lab, "remote", "0.0.0.0:7"));
    home.reconfigure("lan.no_port_mapping = []").unwrap();
    assert_eq!(is_answered(&guest, gateway::lab::PATIENCE), [true; 2]);
}

#[test]
fn a_host_behind_an_inner_router_is_answered() {
    let inner = Topology::home()
        .plug("inner", "client", "eth1", &["10.1.0.1/24"])
        .plug("inner", "console", "eth0", &["10.1.0.2/24", "10.2.0.2/24"])
        .route("console", "0.0.0.0/0", Ipv4Addr::new(10, 1, 0, 1))
        .route("home", "10.1.0.0/24", CLIENT)
        .router("client");
    let lab = start(inner);
    assert_eq!(is_answered(&udp(&lab, "console", "10.1.0.2:0"), gateway::lab::PATIENCE), [true; 2]);
    // The route to this source leaves by the WAN, and an answer would make the gateway a reflector.
    let victim = crate::raw::Raw::open(lab.host("remote"), etherparse::IpNumber::UDP);
    lab.host("remote").add_address("eth0", "10.2.0.2/32").unwrap();
    assert_eq!(is_answered(&udp(&lab, "console", "10.2.0.2:0"), SILENCE), [false; 2]);
    udp(&lab, "home", "0.0.0.0:0").send_to(b"first", (REMOTE, 7)).unwrap();
    assert!(victim.receive().1.ends_with(b"first"));
}
