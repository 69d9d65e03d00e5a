//! Finding the server (RFC 7488). Of all addresses, only `ROUTER` ever answers.

use super::*;
use crate::admin::ServerSource;
use crate::table::testing::Bench;
use crate::upstream::Transmit;
use crate::upstream::servers::Servers;

fn dead(last: u8) -> IpAddr {
    [100, 64, 0, last].into()
}

fn with_dhcp(servers: Vec<Vec<IpAddr>>) -> Cascade {
    let mut cascade = Cascade::new(|_, _| {});
    cascade.relay.set_dhcp_servers(servers);
    cascade
}

impl Cascade {
    fn server(&self) -> (IpAddr, ServerSource) {
        let status = self.relay.status(&self.home.table, crate::net::UplinkId::FIRST);
        status.server.zip(status.source).unwrap()
    }

    /// Lets time run with nobody answering, and returns each request with the second in which it left.
    fn unanswered(&mut self, seconds: u64) -> Vec<(u64, Transmit)> {
        let mut sent = Vec::new();
        for second in 0..seconds {
            self.home.settle();
            let transmits = self.home.drive_relay(&mut self.relay);
            sent.extend(transmits.into_iter().map(|transmit| (second, transmit)));
            self.home.now += Duration::from_secs(1);
        }
        sent
    }
}

fn times(sent: &[(u64, Transmit)], server: IpAddr) -> Vec<u64> {
    sent.iter().filter(|(_, it)| it.server.ip() == server).map(|&(second, _)| second).collect()
}

#[test]
fn the_configuration_comes_before_dhcp_and_dhcp_before_the_router() {
    let mut cascade = Cascade::new(|home, _| home.upstream.servers = vec![vec![dead(8)]]);
    cascade.relay.set_dhcp_servers(vec![vec![dead(9)]]);
    cascade.wait(60);
    assert_eq!(cascade.server(), (dead(8), ServerSource::Configuration));

    let mut cascade = with_dhcp(vec![vec![dead(9)]]);
    assert_eq!(cascade.open(add(8080)).public(), (WAN, 8080).into(), "DHCP does not imply `required`");
    cascade.wait(60);
    assert_eq!(cascade.server(), (dead(9), ServerSource::Dhcp));
    cascade.relay.set_dhcp_servers(Vec::new());
    cascade.wait(0);
    assert_eq!((cascade.server(), cascade.upstream().len()), ((ROUTER, ServerSource::Router), 1));
}

#[test]
fn a_servers_addresses_get_four_tries_in_turn_and_again_after_fifteen_minutes() {
    let sent = with_dhcp(vec![vec![dead(7), dead(8), dead(9)]]).unanswered(1200);
    let [first, second, third] = [7, 8, 9].map(|last| times(&sent, dead(last)));
    assert_eq!((second.len(), third.len(), second[0]), (8, 8, first[2]));
    assert!(third[0] > second[3] + 15, "the last try has its time: {second:?} {third:?}");
    assert!((915..945).contains(&(second[4] - third[3])), "{second:?} {third:?}");
}

#[test]
fn other_servers_are_asked_at_once_each_with_its_own_nonce() {
    let sent = with_dhcp(vec![vec![dead(7), dead(6)], vec![dead(8)], vec![dead(9)]]).unanswered(20);
    let [a, b, c] = [6, 8, 9].map(|last| times(&sent, dead(last))[0]);
    assert!(a == b && b == c);
    let nonce = |last| &sent.iter().find(|(_, it)| it.server.ip() == dead(last)).unwrap().1.bytes[24..36];
    assert!(nonce(6) == nonce(7) && nonce(7) != nonce(8) && nonce(8) != nonce(9));
}

#[test]
fn a_hard_icmp_error_moves_on_at_once() {
    let mut cascade = with_dhcp(vec![vec![dead(8), dead(9), ROUTER]]);
    for last in [8, 9] {
        cascade.wait(0);
        cascade.relay.rejected(dead(last));
    }
    cascade.wait(0);
    assert_eq!((cascade.server().0, cascade.state()), (ROUTER, UpstreamState::Relaying));
}

#[test]
fn an_answer_after_an_addresss_turn_is_ignored() {
    let mut cascade = with_dhcp(vec![vec![dead(8), ROUTER, dead(9)]]);
    let sent = cascade.unanswered(80);
    let (_, late) = sent.iter().find(|(_, it)| it.server.ip() == ROUTER).unwrap();
    let replies =
        crate::pcp::server::testing::exchange(&mut cascade.carrier, (WAN, 40_000).into(), &late.bytes);
    let home = &mut cascade.home;
    assert!(home.receive_by(&mut cascade.relay, late.server, &replies[0].datagram).is_err());
    assert_eq!(cascade.state(), UpstreamState::Searching);
}

#[test]
fn the_address_that_answered_is_kept_through_a_new_lease_and_an_outage() {
    let mut cascade = with_dhcp(vec![vec![ROUTER]]);
    cascade.wait(0);
    let public = cascade.open(add(8080)).public();
    cascade.relay.set_dhcp_servers(vec![vec![dead(9)], vec![ROUTER]]);
    cascade.relay.rejected(ROUTER);
    assert!(cascade.unanswered(5).is_empty(), "an ICMP error that answers no request changes nothing");
    cascade.requests_lost = 1.0;
    cascade.wait(3600);
    assert_eq!(cascade.run(Command::Open(add(8081))), Err(Refusal::UpstreamSilent));
    assert_eq!((cascade.server().0, cascade.state()), (ROUTER, UpstreamState::Silent));
    assert_eq!(cascade.home.table.public_address(), Some(public.ip()));
}

#[test]
fn a_restart_keeps_the_public_ports_while_it_finds_the_second_server_again() {
    let servers = vec![vec![dead(9)], vec![ROUTER]];
    let mut cascade = with_dhcp(servers.clone());
    cascade.wait(15);
    cascade.occupy(8080);
    let mapping = cascade.open(add_any(8080));
    cascade.restart_home();
    cascade.relay.set_dhcp_servers(servers);
    cascade.wait(15);
    assert_eq!(
        (cascade.home.table.get(mapping.id), cascade.state()),
        (Some(&mapping), UpstreamState::Relaying)
    );
}

#[test]
fn each_address_is_asked_from_one_of_its_family_and_scope() {
    let mut servers = Servers {
        from_dhcp: vec![["2001:db8:2::1", "fe80::1", "100.64.0.9"].map(|it| it.parse().unwrap()).into()],
        ipv6_sources: ["2001:db8:1::2", "2001:db8:2::2", "fe80::2"].map(|it| it.parse().unwrap()).into(),
        ..Servers::new(&Default::default())
    };
    let sources = |servers: &Servers, ipv4| -> Vec<_> {
        {
            let mut bench = Bench::new();
            bench.table.set_addresses(ipv4, Vec::new());
            bench.settle();
            servers.contacts(bench.table.view(), &[0; 32])
        }
        .concat()
        .iter()
        .map(|contact| contact.own.to_string())
        .collect()
    };
    assert_eq!(sources(&servers, Some(WAN)), ["100.64.0.2", "2001:db8:2::2", "fe80::2"]);
    assert_eq!(sources(&servers, None), ["2001:db8:2::2", "fe80::2"]);
    servers.ipv6_sources.clear();
    assert_eq!(sources(&servers, Some(WAN)), ["100.64.0.2"]);
}
