//! The AFTR's server.

use ResultCode as Code;

use super::ipv6::outcome;
use super::notices::{caught_up, listen, renumber};
use super::options::ask_all;
use super::*;

const AFTR: &str = "2001:db8:ffff::1";
const B4: &str = "[2001:db8:1::2]:40000";
const OTHER_B4: &str = "[2001:db8:1::3]:40000";
const INNER: &str = "192.168.1.10";

fn aftr(toml: &str) -> Bench {
    configured(&format!("aftr.address = '{AFTR}'\n{toml}"))
}

fn open(bench: &mut Bench, b4: &str, inner: &str, port: u16) -> Result<String, Code> {
    outcome(&ask_all(bench, b4, tcp(port, 0), 600, &[third_party(inner)])[0])
}

/// The tunnel of each mapping.
fn tunnels(bench: &Bench) -> Vec<Option<String>> {
    bench.table.iter().map(|it| it.internal.host.tunnel.map(|b4| b4.to_string())).collect()
}

#[test]
fn a_b4_reaches_its_own_hosts_only() {
    let mut bench = aftr("");
    ask(&mut bench, tcp(8080, 0), 600, &[]);
    let assigned = [B4, OTHER_B4].map(|b4| open(&mut bench, b4, INNER, 8080).unwrap());
    assert_ne!(assigned[0], assigned[1]);
    bench.restart();
    // All three have the same address, port and nonce.
    for _ in 0..2 {
        assert_eq!(ask_all(&mut bench, B4, tcp(8080, 0), 0, &[third_party(INNER)])[0].result, Code::SUCCESS);
        assert_eq!(tunnels(&bench), [None, Some("2001:db8:1::3".into())]);
    }
}

#[test]
fn a_b4_may_name_any_ipv4_host_and_nothing_else() {
    for (source, inner, expected) in [
        (B4, "192.0.0.2", Ok(())),
        (B4, "192.168.1.1", Ok(())),
        (B4, "203.0.113.1", Ok(())),
        (B4, "127.0.0.1", Err(Code::NOT_AUTHORIZED)),
        (B4, "255.255.255.255", Err(Code::NOT_AUTHORIZED)),
        (B4, "2001:db8:1::3", Err(Code::UNSUPP_OPTION)),
        ("[fe80::2]:40000", INNER, Err(Code::UNSUPP_OPTION)),
        (CLIENT, "192.168.1.20", Err(Code::UNSUPP_OPTION)),
    ] {
        let mut bench = aftr("");
        assert_eq!(open(&mut bench, source, inner, 8080).map(drop), expected, "{inner} from {source}");
        bench.restart();
        assert_eq!(bench.table.iter().len(), usize::from(expected.is_ok()), "{inner} from {source}");
    }
    assert_eq!(open(&mut Bench::new(), B4, INNER, 8080), Err(Code::UNSUPP_OPTION));
}

#[test]
fn a_trusted_client_is_a_b4_only_at_the_aftrs_address() {
    let mut bench = aftr("pcp.third_party = ['2001:db8:1::/64']");
    let source: SocketAddr = B4.parse().unwrap();
    let (operation, options) = (tcp(8080, 0), vec![third_party(INNER)]);
    let datagram = Request { lifetime: Lifetime(600), client: source.ip(), operation, options }.emit();
    for destination in ["2001:db8:1::1", AFTR] {
        let verdict = testing::server(&bench).handle(&datagram, source, destination.parse().unwrap());
        let Verdict::Submit(mut jobs) = verdict else { panic!("not submitted") };
        bench.run(jobs.remove(0).command).unwrap();
    }
    assert_eq!(tunnels(&bench), [None, Some("2001:db8:1::2".into())]);
}

#[test]
fn rules_quotas_and_forgetting_go_by_the_tunnel() {
    let rules =
        "['allow 80 192.168.1.0/24 80', 'allow 80 2001:db8:1::3 80', 'allow 1024-65535 any 1024-65535']";
    let mut bench = aftr(&format!("policy.rules = {rules}\npolicy.mappings_per_subscriber = 2"));
    assert_eq!(open(&mut bench, B4, INNER, 80), Err(Code::NOT_AUTHORIZED));
    for inner in ["10.0.0.1", "10.0.0.2"] {
        open(&mut bench, B4, inner, 8080).unwrap();
    }
    assert_eq!(open(&mut bench, B4, "10.0.0.3", 8080), Err(Code::USER_EX_QUOTA));
    assert_eq!(open(&mut bench, OTHER_B4, INNER, 80).unwrap(), "203.0.113.1:80");
    bench.run(Command::Forget(B4.parse::<SocketAddr>().unwrap().ip().into())).unwrap();
    assert_eq!(tunnels(&bench), [Some("2001:db8:1::3".into())]);
}

#[test]
fn a_b4_hears_updates_from_the_aftrs_address() {
    let mut bench = aftr("");
    open(&mut bench, B4, INNER, 8080).unwrap();
    let mut notifier = caught_up(&mut bench);
    renumber(&mut bench);
    let mut sent = listen(&mut bench, &mut notifier, 0).into_iter().map(|(_, notice)| notice);
    let update =
        sent.find(|it| it.destination == B4.parse().unwrap() && it.source.to_string() == AFTR).unwrap();
    assert_eq!(Response::parse(&update.datagram).unwrap().options, [third_party(INNER)]);
}
