//! The port log: `portgate whois`, and IPFIX as Wireshark reads it.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::process::Command;

use gateway::lab::{
    B4, CLIENT, CLIENT6, Gateway, HOME_LAN6, Lab, PUBLIC, REMOTE, Topology, embedded, stdout_of, wait_for,
};
use serde_json::{Value, json};

use crate::doctor::assert_finds;
use crate::support::*;

const NEIGHBOUR: Ipv4Addr = Ipv4Addr::new(192, 168, 1, 11);
const COLLECTOR: (Ipv4Addr, u16) = (Ipv4Addr::LOCALHOST, 4739);
const EXPORTING: &str = "carrier.port_block = 512\ncarrier.ipfix = '127.0.0.1'";
const FIELDS: &str = "nat_event srcaddr srcaddrv6 post_natsource_ipv4_address port_range_start port_range_end \
                      protocol srcport post_naptsource_transport_port";

fn whois(gateway: &Gateway, external: impl Into<SocketAddr>, at: Option<&str>) -> Value {
    let mut command = gateway.command(&["whois", "--json", &external.into().to_string()]);
    let outcome = Outcome::of(command.args(at.into_iter().flat_map(|at| ["--at", at])));
    let answer: Value = serde_json::from_str(&outcome.stdout).unwrap_or_else(|_| panic!("{outcome:?}"));
    assert_eq!(outcome.code, Some((answer["holders"] == json!([])).into()), "{outcome:?}");
    answer
}

/// Makes a flow, and returns its external endpoint.
fn flow(lab: &Lab, host: &str, to: impl Into<IpAddr>) -> SocketAddr {
    let (to, remote) = (to.into(), lab.host("remote").udp((REMOTE, 0)).unwrap());
    let any: IpAddr = if to.is_ipv4() { [0_u8; 4].into() } else { [0_u16; 8].into() };
    round_trip(&lab.host(host).udp((any, 0)).unwrap(), (to, remote.local_addr().unwrap().port()), &remote)
}

/// Runs `portgate pcp map` on `client`.
fn map(lab: &Lab, arguments: &str) {
    let nonce = ["--nonce", "0123456789abcdef01234567"];
    stdout_of(
        lab.host("client").command(PORTGATE).args(["pcp", "map"]).args(arguments.split(' ')).args(nonce),
    )
    .unwrap();
}

/// Wireshark's reading of each message that has come, by these fields of its `cflow`.
fn dissect(gateway: &Gateway, collector: &UdpSocket, fields: &str) -> Vec<String> {
    const RAW_IP: u32 = 101;
    // This has the daemon pass on all that it has.
    whois(gateway, (PUBLIC, 1), None);
    collector.set_nonblocking(true).unwrap();
    let mut capture = [0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, RAW_IP].map(u32::to_le_bytes).concat();
    let mut message = [0; 2048];
    while let Ok(len) = collector.recv(&mut message) {
        let (mut packet, headers) = (Vec::new(), etherparse::PacketBuilder::ipv4([10; 4], [11; 4], 64));
        headers.udp(4739, 4739).write(&mut packet, &message[..len]).unwrap();
        assert!(packet.len() <= 512);
        capture.extend([0, 0, packet.len() as u32, packet.len() as u32].map(u32::to_le_bytes).concat());
        capture.extend(packet);
    }
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, capture).unwrap();
    let mut tshark = Command::new("tshark");
    // A malformed message and a break in the sequence are both an expert's finding.
    tshark
        .args(["-n", "-T", "fields", "-E", "separator=|", "-e", "_ws.expert.message", "-r"])
        .arg(file.path());
    tshark.args(fields.split(' ').map(|field| format!("-ecflow.{field}"))).env("TZ", "UTC");
    let sound = |line: &str| line.strip_prefix('|').unwrap_or_else(|| panic!("{line}")).to_owned();
    stdout_of(&mut tshark).unwrap().lines().map(sound).collect()
}

/// The values of each field, over all messages.
fn columns(messages: &[String]) -> Vec<String> {
    let column = |index| {
        let cells = messages.iter().map(|message| message.split('|').nth(index).unwrap());
        Vec::from_iter(cells.filter(|cell| !cell.is_empty())).join(",")
    };
    (0..messages[0].split('|').count()).map(column).collect()
}

#[test]
fn whois_tells_two_holders_of_a_port_apart_across_restarts() {
    // There is one block, which passes from one subscriber to the other.
    let config = "wan.ports = '2000-2015'\ncarrier.port_block = 16\nnat.udp_timeout = 2";
    let lab = start(Topology::home().lan_host("neighbour", NEIGHBOUR).config("home", config));
    let home = lab.gateway("home");
    let before = now();
    let first = flow(&lab, "client", REMOTE);
    let during_first = now();
    let present = whois(home, first, None);
    assert_eq!(present["subscriber"], CLIENT.to_string());
    assert_eq!(
        json!([present["holders"][0]["ports"], present["holders"][1]["protocol"]]),
        json!([[2000, 2015], "udp"])
    );
    wait_for("the block to come back", || Ok(whois(home, first, None)["holders"] == json!([]))).unwrap();
    let between = now();

    // The kernel hands the block out with no daemon, and its report waits.
    home.kill().unwrap();
    flow(&lab, "neighbour", REMOTE);
    let during_second = now();
    assert_eq!(whois(home, first, Some(&during_first))["subscriber"], CLIENT.to_string());
    assert_contains(&whois(home, first, Some(&during_second))["warnings"].to_string(), &["the log ends at"]);
    home.start().unwrap();
    for (at, holder) in
        [(&before, None), (&during_first, Some(CLIENT)), (&between, None), (&during_second, Some(NEIGHBOUR))]
    {
        let answer = whois(home, first, Some(at));
        assert_eq!(answer["subscriber"], json!(holder), "{answer}");
        assert_ne!(answer["holders"][0]["certain"], false, "{answer}");
    }
    assert_eq!(whois(home, first, Some(&during_first))["warnings"], json!([]));
    assert_contains(&whois(home, first, Some(&during_second))["warnings"].to_string(), &["a crash"]);
    let text = home.output(&["whois", &first.to_string(), "--at", &during_first]).unwrap();
    assert_contains(&text, &["192.168.1.10", "block 2000-2015"]);
    assert_contains(&whois(home, first, Some("1h ago"))["warnings"].to_string(), &["complete only from"]);
    let log = home.host().read(&format!("{}/port-log/00000001.jsonl", Gateway::STATE_DIR)).unwrap();
    assert!(!log.contains(&REMOTE.to_string()), "a destination is logged:\n{log}");
}

#[test]
fn a_mapping_is_logged_once_and_a_lost_data_path_leaves_a_gap() {
    let lab =
        start(Topology::home().lan_host("neighbour", NEIGHBOUR).config("home", "carrier.port_block = 512"));
    let home = lab.gateway("home");
    (0..2).for_each(|_| map(&lab, "tcp 8000 --external-port 8080"));
    let (during, external) = (now(), flow(&lab, "neighbour", REMOTE));
    home.stop().unwrap();
    home.output(&["detach"]).unwrap();
    let outage = now();
    home.start().unwrap();
    map(&lab, "tcp 8000 --delete");

    let mut holders = whois(home, (PUBLIC, 8080), Some(&outage))["holders"].take();
    holders.as_array_mut().unwrap().retain(|holder| holder["kind"] == "mapping");
    assert_eq!(
        json!([holders[0]["internal"], holders[0]["certain"], holders[1]]),
        json!(["192.168.1.10:8000", true, null])
    );
    assert!(
        holders[0]["from"].as_str() <= Some(&during) && holders[0]["until"].as_str() > Some(&outage),
        "{holders}"
    );
    let answer = whois(home, external, Some(&outage));
    assert_eq!(answer["holders"][0]["certain"], false, "{answer}");
    assert_contains(&answer["warnings"].to_string(), &["records may be lost"]);
}

#[test]
fn without_a_log_whois_knows_the_present_alone() {
    let lab = start(Topology::home());
    let (home, external) = (lab.gateway("home"), flow(&lab, "client", REMOTE));
    assert_eq!(whois(home, external, None)["subscriber"], CLIENT.to_string());
    let at = |time| Outcome::of(&mut home.command(&["whois", &external.to_string(), "--at", time]));
    at("1s ago").assert_refused(1, &["no port log", "carrier.log_megabytes"]);
    at("2020-01-01 12:00:00").assert_refused(2, &["with its zone"]);
    at("2999-01-01T12:00:00Z").assert_refused(2, &["in the future"]);

    home.reconfigure("carrier.log_megabytes = 1").unwrap();
    map(&lab, "udp 5000 --external-port 5000");
    assert_eq!(whois(home, (PUBLIC, 5000), Some(&now()))["subscriber"], CLIENT.to_string());
}

#[test]
fn records_wait_for_a_log_that_cannot_be_written() {
    let lab = Topology::home().config("home", EXPORTING).build(PORTGATE).unwrap();
    let (home, folder) = (lab.gateway("home"), format!("{}/port-log", Gateway::STATE_DIR));
    home.host().output("mkdir", &["-p", Gateway::STATE_DIR]).unwrap();
    home.host().write(&folder, "a file in the folder's place").unwrap();
    home.start().unwrap();
    let (external, during) = (flow(&lab, "client", REMOTE), now());
    // No collector listens either.
    wait_for("a refused record", || Ok(home.count("/port_log/lost/export")? > 0)).unwrap();
    assert_finds(home, &["fault log: *cannot be written", "warning log: *(export): 1*carrier.ipfix"]);

    home.host().output("rm", &[&folder]).unwrap();
    wait_for("the record", || Ok(home.count("/port_log/written")? == 1)).unwrap();
    assert_eq!(whois(home, external, Some(&during))["subscriber"], CLIENT.to_string());
}

#[test]
fn a_fixed_block_names_its_subscriber() {
    let config = "wan.addresses = ['203.0.113.64/31']\ncarrier.port_block = 256\ncarrier.deterministic = '192.168.1.0/28'";
    let lab = Topology::home().config("home", config).start(PORTGATE).unwrap();
    let answer = whois(lab.gateway("home"), flow(&lab, "client", REMOTE), None);
    assert_eq!([&answer["subscriber"], &answer["reserved_for"]], [&json!(CLIENT); 2]);
}

#[test]
fn wireshark_reads_the_export_and_a_refused_record_is_counted() {
    let lab = start(Topology::home().config("home", EXPORTING).config("home", "nat.udp_timeout = 2"));
    let home = lab.gateway("home");
    let collector = home.host().udp(COLLECTOR).unwrap();
    let (today, first) = (now(), flow(&lab, "client", REMOTE).port() / 512 * 512);
    wait_for("the block to come back", || Ok(home.count("/port_log/written")? == 2)).unwrap();
    let fields = columns(&dissect(home, &collector, &format!("{FIELDS} observation_time_milliseconds")));
    let twice = |value: &dyn ToString| [value.to_string(), value.to_string()].join(",");
    let block =
        ["16,17", &twice(&CLIENT), "", &twice(&PUBLIC), &twice(&first), &twice(&(first + 511)), "", "", ""];
    assert_eq!(fields[..9], block);
    assert_contains(&fields[9], &[&format!("{} ", &today[..4])]);

    // More records than one message takes.
    map(&lab, "tcp 4000 --external-port 5120 --ports 40");
    map(&lab, "tcp 4000 --delete --ports 40");
    let fields = columns(&dissect(home, &collector, FIELDS));
    let ports = |first: u16| twice(&Vec::from_iter((first..first + 40).map(|it| it.to_string())).join(","));
    assert_eq!(fields[0], format!("16{}{}", ",8".repeat(40), ",9".repeat(40)));
    assert_eq!(fields[6..], [["6"; 80].join(","), ports(4000), ports(5120)]);

    assert_eq!(
        home.status().unwrap()["port_log"]["lost"],
        json!({"kernel": 0, "queue": 0, "disk": 0, "export": 0})
    );
    drop(collector);
    map(&lab, "udp 4000");
    wait_for("the loss to be counted", || Ok(home.count("/port_log/lost/export")? > 0)).unwrap();
    assert_contains(&home.output(&["status"]).unwrap(), &["LOST (export)"]);
}

#[test]
fn ipv6_subscribers_are_named_by_their_prefix_or_their_b4() {
    for (topology, name) in [(Topology::nat64(), "home"), (Topology::dslite(), "carrier")] {
        let lab = topology.config(name, EXPORTING).start(PORTGATE).unwrap();
        let (gateway, is_nat64) = (lab.gateway(name), name == "home");
        let collector = gateway.host().udp(COLLECTOR).unwrap();
        if is_nat64 {
            let external = flow(&lab, "client", embedded(REMOTE));
            map(
                &lab,
                &format!(
                    "tcp 8000 --server {HOME_LAN6} --external-address {PUBLIC} --external-port {}",
                    external.port()
                ),
            );
        } else {
            lab.gateway("home").wait_for_public_address(PUBLIC).unwrap();
            map(&lab, "tcp 8000");
        }
        let mapping = gateway
            .mappings()
            .unwrap()
            .into_iter()
            .find(|it| it["protocol"] == "tcp" && it["internal"].as_str().unwrap().ends_with(":8000"));
        let external: SocketAddr = mapping.unwrap()["external"].as_str().unwrap().parse().unwrap();
        let (subscriber, event, host) = match is_nat64 {
            true => ("2001:db8:1::".to_owned(), "10", CLIENT6.to_string()),
            false => (B4.to_string(), "8", CLIENT.to_string()),
        };
        assert_eq!(whois(gateway, external, Some(&now()))["subscriber"], subscriber);
        let fields = columns(&dissect(gateway, &collector, FIELDS));
        let values = Vec::from_iter(fields.iter().flat_map(|field| field.split(',')));
        for expected in [event, &subscriber, &host, "8000", &external.port().to_string()] {
            assert!(values.contains(&expected), "no {expected} in {fields:?}");
        }
    }
}

#[test]
fn reports_that_overflow_the_ring_buffer_are_counted_and_made_up_for() {
    const SUBSCRIBERS: u32 = 20_000;
    let config = "wan.addresses = ['203.0.113.64/28']\ncarrier.port_block = 16\nnat.max_sessions = 400000";
    let lab =
        Topology::home().route("home", "10.0.0.0/8", CLIENT).config("home", config).start(PORTGATE).unwrap();
    let (home, client) = (lab.gateway("home"), lab.host("client"));
    client.output("ip", &["route", "add", "local", "10.0.0.0/8", "dev", "lo"]).unwrap();
    let remote = lab.host("remote").udp((REMOTE, 7000)).unwrap();
    home.stop().unwrap();
    let subscriber = |rank| Ipv4Addr::from_bits(0x0a00_0001 + rank);
    let send = |rank| deliver(&UdpSocket::bind((subscriber(rank), 0)).unwrap(), (REMOTE, 7000), &remote);
    let last = client.run(|| (0..SUBSCRIBERS).map(send).reduce(|_, next| next)).unwrap();
    let outage = now();
    home.start().unwrap();

    let answer = whois(home, last, Some(&outage));
    assert_eq!(
        json!([answer["subscriber"], answer["holders"][0]["certain"]]),
        json!([subscriber(SUBSCRIBERS - 1), false])
    );
    let count = |name| home.count(&format!("/port_log/{name}")).unwrap();
    let lost = count("lost/kernel");
    assert_eq!((count("written"), count("inferred")), (SUBSCRIBERS.into(), lost));
    assert_contains(&answer["warnings"].to_string(), &[&format!("{lost} records from between")]);
    home.restart().unwrap();
    assert_eq!(whois(home, last, None)["holders"][0]["certain"], true);
    assert_eq!((count("written"), count("lost/kernel")), (0, 0));
}
