//! Pinholes and NAT64 mappings.

use ResultCode as Code;

use super::notices::{caught_up, listen, renumber};
use super::options::ask_all;
use super::*;
use crate::table::Table;
use crate::wire::pcp::Prefix64;
use crate::wire::pcp::wireshark::dissect;

const HOST: &str = "[2001:db8:1::10]:40000";
const NEIGHBOUR: &str = "[2001:db8:1::11]:40000";
const FIREWALL: &str = "firewall6.enabled = true";
const NAT64: &str = "nat64.prefix = '64:ff9b::/96'";
const BOTH: &str = "firewall6.enabled = true\nnat64.prefix = '64:ff9b::/96'";
const PINHOLE: &str = "[2001:db8:1::10]:8080";
const TRANSLATED: &str = "203.0.113.1:8080";
const ANY4: &str = "0.0.0.0:0";
const ANY6: &str = "[::]:0";

fn configured(toml: &str) -> Bench {
    let mut config = super::configured(&toml.replace(FIREWALL, "")).config;
    config.firewall6.enabled = toml.contains(FIREWALL);
    Bench::with(config, EXTERNAL, Instant::now())
}

fn suggesting(external: &str) -> Operation {
    Operation::Map(Map { external: external.parse().unwrap(), ..map(Protocol::TCP, 8080, 0) })
}

/// The assigned endpoint, or the error.
pub fn outcome(response: &Response) -> Result<String, Code> {
    match response.operation {
        Operation::Map(map) | Operation::Peer { map, .. } if response.result == Code::SUCCESS => {
            Ok(map.external.to_string())
        }
        _ => Err(response.result),
    }
}

fn open(bench: &mut Bench, operation: Operation, options: &[PcpOption]) -> Result<String, Code> {
    outcome(&ask_all(bench, HOST, operation, 600, options)[0])
}

fn externals(table: &Table) -> Vec<String> {
    table.iter().map(|mapping| mapping.external().to_string()).collect()
}

fn in_kernel(bench: &Bench) -> Vec<String> {
    bench.kernel.ports.keys().map(|(_, external)| external.to_string()).collect()
}

#[test]
fn a_host_needs_no_trust_for_a_pinhole_to_a_sibling_address() {
    let (sibling, own) = ("[2001:db8:1::abcd]:40000", [third_party("2001:db8:1::10")]);
    let other_nonce = Operation::Map(Map {
        nonce: Nonce([2; 12]),
        external: ANY6.parse().unwrap(),
        ..map(Protocol::TCP, 8080, 0)
    });
    for (toml, taken_over) in
        [("", Err(Code::NOT_AUTHORIZED)), ("pcp.nonce = 'same-host'", Ok(PINHOLE.into()))]
    {
        let mut bench = configured(&format!("{BOTH}\n{toml}"));
        let mut ask =
            |from, operation, lifetime| outcome(&ask_all(&mut bench, from, operation, lifetime, &own)[0]);
        assert_eq!(ask(sibling, suggesting(ANY6), 600), Ok(PINHOLE.into()));
        assert_eq!(ask(sibling, suggesting(ANY4), 600), Err(Code::UNSUPP_OPTION), "a port of the NAT64");
        for lifetime in [600, 0] {
            assert_eq!(ask(NEIGHBOUR, suggesting(ANY6), lifetime), Err(Code::UNSUPP_OPTION));
        }
        assert_eq!(ask(sibling, other_nonce, 600), taken_over);
        ask("[fe80::10]:40000", suggesting(ANY6), 0).unwrap();
        assert!(in_kernel(&bench).is_empty());
    }
}

#[test]
fn the_family_chooses_between_a_pinhole_and_nat64() {
    let (refused, unreachable) = (Err(Code::NOT_AUTHORIZED), Err(Code::MALFORMED_REQUEST));
    let to = |remote| peer(8080, 0, remote);
    for (toml, operation, expected) in [
        (BOTH, suggesting(ANY6), Ok(PINHOLE)),
        (BOTH, suggesting("[2001:db8:9::9]:9000"), Ok(PINHOLE)),
        (BOTH, suggesting(ANY4), Ok(TRANSLATED)),
        (FIREWALL, suggesting(ANY4), Ok(PINHOLE)),
        (NAT64, suggesting(ANY6), Ok(TRANSLATED)),
        ("", suggesting(ANY6), refused),
        (BOTH, to("[2001:db8:9::9]:443"), Ok(PINHOLE)),
        (BOTH, to(REMOTE), Ok(TRANSLATED)),
        (BOTH, to("[64:ff9b::198.51.100.7]:443"), Ok(TRANSLATED)),
        (FIREWALL, to("[64:ff9b::198.51.100.7]:443"), Ok(PINHOLE)),
        (FIREWALL, to(REMOTE), refused),
        (NAT64, to("[2001:db8:9::9]:443"), refused),
        (BOTH, to("[64:ff9b::172.16.0.1]:443"), unreachable),
        (BOTH, to("[fe80::1]:443"), unreachable),
        (BOTH, to(NEIGHBOUR), unreachable),
    ] {
        let assigned = open(&mut configured(toml), operation, &[]);
        assert_eq!(assigned, expected.map(String::from), "{operation:?} with {toml}");
    }
}

#[test]
fn an_endpoint_has_a_pinhole_and_a_nat64_mapping_apart() {
    let mut bench = configured(BOTH);
    for _ in 0..2 {
        for family in [ANY4, ANY6] {
            open(&mut bench, suggesting(family), &[]).unwrap();
        }
        bench.restart();
        assert_eq!(externals(&bench.table), [TRANSLATED, PINHOLE]);
    }
    for _ in 0..2 {
        assert_eq!(ask_all(&mut bench, HOST, suggesting(ANY6), 0, &[])[0].result, Code::SUCCESS);
        assert_eq!(in_kernel(&bench), [TRANSLATED]);
    }
    assert!(bench.kernel.holds.is_empty());
}

#[test]
fn a_pinhole_takes_no_port_from_anyone() {
    let mut bench = configured(FIREWALL);
    let insist = [PcpOption::PreferFailure];
    assert_eq!(open(&mut bench, suggesting("[::]:8080"), &insist).unwrap(), PINHOLE);
    assert!(bench.table.view().by_public_port(Protocol::TCP, Port(8080)).is_none());
    for (source, expected) in [(NEIGHBOUR, "[2001:db8:1::11]:8080"), (CLIENT, TRANSLATED)] {
        assert_eq!(
            outcome(&ask_all(&mut bench, source, tcp(8080, 8080), 600, &insist)[0]).unwrap(),
            expected
        );
    }
    assert_eq!(open(&mut bench, tcp(8081, 9000), &insist), Err(Code::CANNOT_PROVIDE_EXTERNAL));
    assert_eq!(
        open(&mut bench, peer(8081, 9000, "[2001:db8:9::9]:443"), &[]),
        Err(Code::CANNOT_PROVIDE_EXTERNAL)
    );
}

#[test]
fn a_pinhole_owes_nothing_to_ipv4() {
    for mode in ["nat44", "routed"] {
        let mut bench = configured(&format!("{FIREWALL}\nwan.mode = '{mode}'"));
        open(&mut bench, tcp(8080, 0), &[]).unwrap();
        bench.table.set_relaying(true, bench.now);
        renumber(&mut bench);
        bench.table.set_addresses(None, Vec::new());
        open(&mut bench, tcp(9000, 0), &[set(9000, 2, false)]).unwrap();
        assert!(!bench.table.has_errands());
        bench.kernel.ports.clear();
        bench.restart();
        assert_eq!(in_kernel(&bench), [PINHOLE, "[2001:db8:1::10]:9000", "[2001:db8:1::10]:9001"]);
        bench.advance(Duration::from_secs(600));
        assert!(bench.kernel.ports.is_empty() && bench.disk.is_empty());
    }
}

#[test]
fn rules_and_a_quota_for_the_prefix_bind_ipv6_hosts() {
    let rules = "['allow 0-65535 2001:db8:1::12 0-65535', 'deny 0-65535 2001:db8:1::13 0-65535', \
                 'allow 1024-9999 2001:db8:1::/64 1024-65535']";
    let mut bench =
        configured(&format!("{BOTH}\npolicy.rules = {rules}\npolicy.mappings_per_subscriber = 3"));
    for (host, protocol, port, family, expected) in [
        ("2001:db8:1::13", Protocol::TCP, 8080, ANY4, Code::NOT_AUTHORIZED),
        ("2001:db8:1::10", Protocol::TCP, 80, ANY6, Code::NOT_AUTHORIZED),
        ("2001:db8:1::10", Protocol::TCP, 20_000, ANY6, Code::NOT_AUTHORIZED),
        ("2001:db8:1::10", Protocol::TCP, 20_000, ANY4, Code::SUCCESS),
        ("2001:db8:1::10", Protocol::ALL, 0, ANY6, Code::UNSUPP_PROTOCOL),
        ("2001:db8:1::12", Protocol::ALL, 0, ANY6, Code::SUCCESS),
        ("2001:db8:1::11", Protocol::UDP, 8080, ANY6, Code::SUCCESS),
        ("2001:db8:1::14", Protocol::UDP, 8080, ANY6, Code::USER_EX_QUOTA),
    ] {
        let operation = Operation::Map(Map { external: family.parse().unwrap(), ..map(protocol, port, 0) });
        let response = &ask_all(&mut bench, &format!("[{host}]:1"), operation, 600, &[])[0];
        assert_eq!(response.result, expected, "{host} {protocol} {port} {family}");
    }
    let link_local = ask_all(&mut configured(BOTH), "[fe80::10]:1", tcp(8080, 0), 600, &[]);
    assert_eq!(link_local[0].result, Code::NOT_AUTHORIZED);
}

#[test]
fn a_feature_that_is_turned_off_takes_its_mappings_along() {
    for (toml, left) in [(NAT64, TRANSLATED), (FIREWALL, PINHOLE)] {
        let mut bench = configured(BOTH);
        for family in [ANY4, ANY6] {
            open(&mut bench, suggesting(family), &[]).unwrap();
        }
        bench.config = configured(toml).config;
        bench.restart();
        assert_eq!((externals(&bench.table), in_kernel(&bench)), (vec![left.into()], vec![left.into()]));
    }
}

#[test]
fn a_filter_names_ipv4_peers_mapped_or_embedded() {
    for (prefix, filter, expected) in [
        ("64:ff9b::/96", "192.0.2.0/24", Some("192.0.2.0/24")),
        ("64:ff9b::/96", "64:ff9b::192.0.2.33/120", Some("192.0.2.0/24")),
        ("64:ff9b::/96", "64:ff9b::/96", Some("0.0.0.0/0")),
        ("2001:db8:100::/40", "2001:db8:1c0:2::/70", Some("192.0.2.0/24")),
        ("2001:db8:100::/40", "2001:db8:1c0:2:21::/76", Some("192.0.2.32/28")),
        ("2001:db8:100::/40", "2001:db8:1c0:2:21::/128", Some("192.0.2.33/32")),
        ("2001:db8:122:344::/64", "2001:db8:122:344:c0:2::/88", Some("192.0.0.0/16")),
        ("64:ff9b::/96", "64:ff9b::/64", None),
        ("64:ff9b::/96", "2001:db8:9::/48", None),
    ] {
        let mut bench = configured(&format!("nat64.prefix = '{prefix}'"));
        let options = [PcpOption::Filter(peers(filter))];
        let response = &ask_all(&mut bench, HOST, tcp(8080, 0), 600, &options)[0];
        let kept = bench.table.iter().next().map(|mapping| mapping.filters.clone());
        assert_eq!(kept, expected.map(|it| vec![peers(it)]), "{filter}");
        assert_eq!(response.result, expected.map_or(Code::MALFORMED_OPTION, |_| Code::SUCCESS));
        assert_eq!(response.options, options);
    }
    let filtered =
        |filter| open(&mut configured(BOTH), suggesting(ANY6), &[PcpOption::Filter(peers(filter))]);
    assert_eq!(filtered("2001:db8:9::/48").unwrap(), PINHOLE);
    assert_eq!(filtered("192.0.2.0/24"), Err(Code::MALFORMED_OPTION));
}

#[test]
fn an_update_names_the_remote_peer_as_its_client_did() {
    let (mut bench, embedded) = (configured(NAT64), "[64:ff9b::198.51.100.7]:443");
    open(&mut bench, peer(8080, 0, embedded), &[]).unwrap();
    assert_eq!(bench.table.iter().next().unwrap().remote(), REMOTE.parse().ok());
    let mut notifier = caught_up(&mut bench);
    renumber(&mut bench);
    let (_, update) = listen(&mut bench, &mut notifier, 0).remove(0);
    let Operation::Peer { remote, .. } = Response::parse(&update.datagram).unwrap().operation else {
        panic!()
    };
    assert_eq!((update.destination, remote), (HOST.parse().unwrap(), embedded.parse().unwrap()));
}

#[test]
fn prefix64_is_told_once_to_who_asks_and_only_by_a_nat64() {
    let question = || PcpOption::Prefix64(Prefix64::question());
    let answer = PcpOption::Prefix64(Prefix64::new("64:ff9b::/96".parse().unwrap()));
    for operation in [Operation::Announce, tcp(8080, 0)] {
        let ask =
            |toml, options: &[_]| ask_all(&mut configured(toml), HOST, operation, 600, options).remove(0);
        assert_eq!(ask(NAT64, &[question()]).options, std::slice::from_ref(&answer));
        assert_eq!(ask(NAT64, &[question(), question()]).result, Code::MALFORMED_OPTION);
        for silent in [ask(NAT64, &[]), ask(FIREWALL, &[question()])] {
            assert_eq!((silent.result, silent.options), (Code::SUCCESS, Vec::new()));
        }
    }
    let mut bad_length = request(Operation::Announce, 0, &[question()]);
    bad_length[29] = 9;
    assert_eq!(exchange(&mut configured(NAT64), &bad_length).unwrap().refusal, Some("malformed_option"));
}

#[test]
fn wireshark_reads_prefix64_of_every_length() {
    let question = request(Operation::Announce, 0, &[PcpOption::Prefix64(Prefix64::question())]);
    let (mut sent, mut expected) =
        (vec![question.clone()], vec!["12|000000000000000000000000|0|".to_owned()]);
    for len in [32, 40, 48, 56, 64, 96] {
        let mut bench = configured(&format!("nat64.prefix = '2001:db8::/{len}'"));
        sent.push(exchange(&mut bench, &question).unwrap().datagram);
        let announced = listen(&mut bench, &mut Notifier::default(), 0).into_iter().map(|(_, notice)| notice);
        sent.extend(announced.filter(|notice| notice.source.is_ipv6()).map(|notice| notice.datagram));
        expected.extend(vec![format!("{}|{:0<digits$}|0|", len / 8, "20010db8", digits = len / 4); 2]);
    }
    let fields = [
        "portcontrol.option.p64.length",
        "portcontrol.option.p64.prefix64",
        "portcontrol.option.p64.ipv4_prefix_count",
        "_ws.expert.message",
    ];
    assert_eq!(dissect(&sent, &fields), expected);
}
