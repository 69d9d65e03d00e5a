//! The PCP proxy (RFC 7648), as a LAN host sees it.

use super::chain::{Chain, HOST, NONCE, map, wan};
use super::*;
use crate::config::{Config, Forward, ForwardProtocol, WanMode};
use crate::wire::pcp::Operation::{self, Announce, Map};
use crate::wire::pcp::{PortSet, Response};

const REMOTE: &str = "198.51.100.7:443";

fn peer(port: u16, suggested: u16) -> Operation {
    Operation::Peer { map: map(port, suggested), remote: REMOTE.parse().unwrap() }
}

fn set(first: u16, size: u16, parity: bool) -> PcpOption {
    PcpOption::PortSet(PortSet { size: size.try_into().unwrap(), first_internal_port: Port(first), parity })
}

#[track_caller]
pub fn assigned(response: &Response) -> SocketAddr {
    assert_eq!(response.result, ResultCode::SUCCESS, "{response:?}");
    let (Map(map) | Operation::Peer { map, .. }) = response.operation else { panic!("{response:?}") };
    assert_eq!(map.nonce, NONCE);
    map.external
}

/// The first gateway has no NAT.
pub fn routed(hop: usize, config: &mut Config) {
    match hop {
        0 => config.wan.mode = WanMode::Routed,
        _ => config.pcp.third_party = vec![wan(0).into()],
    }
}

impl Chain {
    /// Each gateway has one mapping, and together they lead from the host to `public`.
    #[track_caller]
    fn assert_leads_to(&self, public: SocketAddr) -> Vec<Mapping> {
        let path: Vec<_> = self.hops.iter().flat_map(|hop| hop.mappings()).collect();
        assert_eq!(path.len(), self.hops.len(), "{path:#?}");
        assert!(path.windows(2).all(|pair| pair[1].internal == pair[0].external().into()), "{path:#?}");
        assert!(path.iter().all(|mapping| mapping.public() == public), "{path:#?}");
        path
    }

    pub fn is_closed(&self) -> bool {
        self.hops.iter().all(|hop| {
            let explicit =
                hop.bench.kernel.ports.iter().filter(|(_, held)| held.explicit).map(|(key, _)| key.0);
            let stored = hop.bench.disk.values().map(|record| record.mapping.protocol);
            explicit.chain(stored).all(|protocol| protocol != Protocol::TCP)
        })
    }

    fn occupy_outermost(&mut self, port: u16) {
        let neighbour = SocketAddr::from(([10, 0, 99, 3], port)).into();
        let kernel = &mut self.hops.last_mut().unwrap().bench.kernel;
        kernel.add_implicit(Protocol::TCP, neighbour, (EXTERNAL, port).into());
    }

    fn heard_by_pcp(&self) -> Vec<Response> {
        self.heard.iter().filter_map(|datagram| Response::parse(datagram).ok()).collect()
    }
}

#[test]
fn a_map_with_its_options_goes_three_nats_deep() {
    let mut chain =
        Chain::new(3, |hop, config| config.pcp.max_lifetime = Duration::from_secs([3000, 2000, 1000][hop]));
    let filter = Filter { prefix: "198.51.100.0/24".parse().unwrap(), port: None };
    let options = [PcpOption::PreferFailure, PcpOption::Filter(filter), PcpOption::Description("web".into())];
    let response = chain.ask(Map(map(8000, 9000)), 7200, &options);
    assert_eq!((response.lifetime, &response.options[..]), (Lifetime(1000), &options[..]));
    assert_eq!(assigned(&response), (EXTERNAL, 9000).into());
    let sent = RequestView::new(chain.hops[1].asked.last().unwrap()).unwrap();
    assert_eq!((sent.lifetime, sent.client), (Lifetime(3000), wan(0)));
    for mapping in chain.assert_leads_to(assigned(&response)) {
        assert_eq!((&mapping.filters[..], mapping.description.as_str()), (&[filter][..], "web"));
        assert!(matches!(mapping.owner, Owner::Pcp(pcp) if pcp.nonce == NONCE && pcp.prefer_failure));
    }
    assert_eq!(chain.ask(Map(map(8000, 0)), 0, &[]).result, ResultCode::SUCCESS);
    assert!(chain.is_closed());

    chain.ask(Map(map(8001, 0)), 600, &[]);
    chain.wait(600);
    assert!(chain.is_closed(), "an expiry is passed up too");
}

#[test]
fn a_peer_is_relayed_and_opens_no_port() {
    for mut chain in [Chain::new(3, |_, _| {}), Chain::new(2, routed)] {
        chain.occupy_outermost(8000);
        assert_eq!(chain.ask(peer(8001, 8000), 600, &[]).result, ResultCode::CANNOT_PROVIDE_EXTERNAL);
        assert!(chain.is_closed());
        let response = chain.ask(peer(8000, 0), 600, &[]);
        let path = chain.assert_leads_to(assigned(&response));
        assert!(path.iter().all(|mapping| mapping.remote() == REMOTE.parse().ok()), "{path:#?}");
        assert_eq!(response.lifetime, Lifetime(600));

        chain.wait(500);
        assert_eq!(assigned(&chain.ask(peer(8000, 0), 600, &[])), assigned(&response));
        chain.wait(599);
        chain.assert_leads_to(assigned(&response));
        // Each NAT's session outlasts the one below by a lifetime at most.
        chain.wait(1 + 2 * 600);
        assert!(chain.is_closed());
        assert_eq!(assigned(&chain.ask(peer(8002, 9002), 600, &[])), (EXTERNAL, 9002).into());
    }
}

#[test]
fn a_peer_and_a_map_of_one_port_live_apart() {
    let mut chain = Chain::new(2, |_, _| {});
    let public = assigned(&chain.ask(Map(map(8000, 9000)), 7200, &[]));
    assert_eq!(assigned(&chain.ask(peer(8000, 0), 120, &[])), public);
    chain.wait(600);
    assert_eq!(chain.assert_leads_to(public)[1].remote(), None);
}

#[test]
fn a_port_set_gets_as_many_ports_as_every_nat_gives() {
    let mut chain = Chain::new(3, |hop, config| config.policy.mappings_per_subscriber = [12, 256, 8][hop]);
    // Two of the outermost quota go to address mappings.
    let response = chain.ask(Map(map(8001, 9000)), 600, &[set(8001, 10, true)]);
    assert_eq!((assigned(&response).port() % 2, &response.options[..]), (1, &[set(8001, 6, true)][..]));
    chain.wait(500);
    assert!(chain.assert_leads_to(assigned(&response)).iter().all(|mapping| mapping.ports().get() == 6));
    for hop in &chain.hops {
        assert_eq!(hop.bench.kernel.ports.keys().filter(|key| key.0 == Protocol::TCP).count(), 6);
    }
    let inner = chain.ask(Map(map(8003, 0)), 600, &[]);
    assert_eq!(assigned(&inner).port(), assigned(&response).port() + 2);
    chain.ask(Map(map(8001, 0)), 0, &[set(8001, 6, false)]);
    assert!(chain.is_closed());

    chain.replace_last(EXTERNAL);
    chain.wait(10);
    let whole_quota = chain.ask(Map(map(7000, 0)), 600, &[set(7000, 20, false)]);
    assert_eq!(whole_quota.options, [set(7000, 12, false)]);
}

#[test]
fn without_a_nat_a_port_set_is_the_hosts_own() {
    let mut chain = Chain::new(2, routed);
    let response = chain.ask(Map(map(8000, 9000)), 600, &[set(8000, 4, false)]);
    assert_eq!(response.options, [set(8000, 4, false)]);
    let outermost = chain.assert_leads_to(assigned(&response)).remove(1);
    assert_eq!((outermost.internal.host, outermost.ports().get()), (HOST.ip().into(), 4));
}

#[test]
fn a_server_without_port_sets_gives_one_port_and_the_client_is_told() {
    let mut chain = Chain::new(2, |_, _| {});
    chain.ask(Map(map(8000, 9000)), 600, &[set(8000, 4, false)]);
    chain.replace_last(EXTERNAL);
    chain.last_hop_filters = Some((Box::new(|request| request[..60].to_vec()), Box::new(|reply| reply)));
    chain.wait(10);
    let update = chain.heard_by_pcp().remove(0);
    assert_eq!((assigned(&update).port(), update.options), (9000, vec![]));
    assert_eq!(chain.ask(Map(map(7000, 0)), 600, &[set(7000, 4, false)]).options, []);
    assert_eq!(chain.hops[0].bench.kernel.ports.len(), 2);
}

#[test]
fn a_repeat_is_answered_at_once_while_three_quarters_are_left() {
    let mut chain = Chain::new(2, |_, _| {});
    chain.ask(Map(map(8000, 0)), 400, &[]);
    let described = [PcpOption::Description("web".into())];
    for (wait, asked, options, granted, relayed) in [
        (100, 400, &[][..], 300, false),
        (1, 400, &[], 400, true),
        (1, 400, &described, 400, true),
        (1, 200, &[], 200, true),
    ] {
        chain.wait(wait);
        let before = chain.hops[1].asked.len();
        assert_eq!(chain.ask(Map(map(8000, 0)), asked, options).lifetime, Lifetime(granted));
        assert_eq!(chain.hops[1].asked.len() > before, relayed);
    }
    let stranger = crate::wire::pcp::Map { nonce: Nonce([1; 12]), ..map(8000, 0) };
    assert_eq!(chain.ask(Map(stranger), 200, &[]).result, ResultCode::NOT_AUTHORIZED);
}

#[test]
fn the_outermost_servers_errors_come_down_with_their_lifetimes() {
    let mut chain = Chain::new(3, |_, _| {});
    for code in [2, 3, 5, 6, 7, 9, 10, 11, 13, 200, 8] {
        let refuse = move |mut reply: Vec<u8>| {
            reply[3..8].copy_from_slice(&[code, 0, 0, 0, 77]);
            reply
        };
        // As a deletion, the request leaves nothing behind.
        let defuse = |request: Vec<u8>| [&request[..4], &[0; 4], &request[8..]].concat();
        chain.last_hop_filters = Some((Box::new(defuse), Box::new(refuse)));
        let response = chain.ask(Map(map(8000, 9000)), 600, &[]);
        let expected = (ResultCode(code), Lifetime(77), Map(map(8000, 9000)));
        assert_eq!((response.result, response.lifetime, response.operation), expected);
        assert!(chain.is_closed());
    }
    chain.last_hop_filters = None;
    chain.wait(77);
    chain.hops[1].above = None;
    assert_eq!(chain.ask(Map(map(8000, 0)), 600, &[]).result, ResultCode::NETWORK_FAILURE);
}

#[test]
fn the_proxy_keeps_its_own_epoch_and_repairs_mappings_unnoticed() {
    let mut chain = Chain::new(3, |_, _| {});
    let made = chain.ask(Map(map(8000, 9000)), 600, &[]);
    chain.replace_last(EXTERNAL);
    chain.wait(10);
    chain.assert_leads_to(assigned(&made));
    assert_eq!(chain.heard, [[0; 0]; 0]);
    let before = chain.hops[1].asked.len();
    assert_eq!(chain.ask(Announce, 0, &[]).epoch, made.epoch + 10);
    assert_eq!(chain.hops[1].asked.len(), before, "ANNOUNCE is not relayed");
    assert_eq!(chain.ask(Map(map(8001, 0)), 600, &[]).epoch, made.epoch + 10);
}

#[test]
fn a_change_three_nats_up_reaches_the_client() {
    let mut chain = Chain::new(3, |_, _| {});
    chain.ask(Map(map(8000, 9000)), 600, &[]);
    chain.replace_last(EXTERNAL);
    chain.occupy_outermost(9000);
    chain.wait(10);
    let moved = assigned(&chain.heard_by_pcp()[0]);
    assert_ne!(moved.port(), 9000);
    chain.assert_leads_to(moved);

    let address = [203, 0, 113, 99].into();
    chain.heard.clear();
    chain.replace_last(address);
    chain.wait(20);
    chain.assert_leads_to((address, moved.port()).into());
    assert!(chain.heard_by_pcp().iter().any(|it| it.operation == Announce && it.epoch == 0));
}

#[test]
fn a_natpmp_client_is_made_to_ask_again_when_its_port_moves() {
    let mut chain = Chain::new(3, |_, _| {});
    let request = [0, 2, 0, 0, 0x1f, 0x40, 0x23, 0x28, 0, 0, 2, 0];
    let port = |reply: Vec<u8>| u16::from_be_bytes([reply[10], reply[11]]);
    assert_eq!(port(chain.exchange(&request)), 9000);
    chain.replace_last(EXTERNAL);
    chain.occupy_outermost(9000);
    chain.wait(10);
    assert!(chain.heard.contains(&vec![0, 128, 0, 0, 0, 0, 0, 0, 203, 0, 113, 1]), "{:?}", chain.heard);
    let moved = port(chain.exchange(&request));
    chain.assert_leads_to((EXTERNAL, moved).into());
}

#[test]
fn a_forward_is_kept_open_on_every_nat() {
    let internal = "192.168.1.10:8022".parse().unwrap();
    let forward = Forward::of_port(ForwardProtocol::Tcp, 2222, internal);
    let mut chain = Chain::new(3, |hop, config| config.forward.extend((hop == 0).then(|| forward.clone())));
    let public = (EXTERNAL, 2222).into();
    let before = chain.assert_leads_to(public);
    chain.hops[0].restart();
    chain.wait(WEEK);
    assert_eq!(chain.assert_leads_to(public)[2].id, before[2].id);
    assert_eq!(assigned(&chain.ask(Map(map(8022, 0)), 600, &[])), public);

    chain.replace_last(EXTERNAL);
    chain.occupy_outermost(2222);
    chain.wait(600);
    assert_eq!(chain.ask(Map(map(8022, 0)), 600, &[]).result, ResultCode::NETWORK_FAILURE);
    chain.replace_last(EXTERNAL);
    // The forward has backed off, and hears nothing of a restart two NATs above.
    chain.wait(480);
    chain.assert_leads_to(public);

    chain.hops[0].bench.config.forward.clear();
    chain.hops[0].restart();
    chain.wait(0);
    assert!(chain.is_closed());
}

#[test]
fn gateways_that_name_each_other_do_not_loop() {
    use UpstreamMode::{Auto, Required};
    for modes in [&[Required][..], &[Required; 2], &[Auto; 2], &[Auto, Required], &[Required; 3], &[Auto; 3]]
    {
        let mut chain = Chain::ring(modes.len(), |hop, config| config.upstream.mode = modes[hop]);
        let looping = |chain: &Chain| {
            chain.hops.iter().any(|hop| {
                hop.relay.status(&hop.bench.table, crate::net::UplinkId::FIRST).state == UpstreamState::Loop
            })
        };
        for _ in 0..10 {
            let response = chain.ask(Map(map(8000, 9000)), 600, &[PcpOption::PreferFailure]);
            assert!(response.result == ResultCode::NETWORK_FAILURE && looping(&chain), "{modes:?}");
            chain.wait(360);
            assert!(chain.is_closed() && chain.hops.iter().all(|hop| hop.bench.table.iter().len() <= 3));
        }
        let requests: usize = chain.hops.iter().map(|hop| hop.asked.len()).sum();
        assert!(requests < 1000, "{requests} requests in an hour with {modes:?}");
        if modes.len() > 1 {
            chain.replace_last(EXTERNAL);
            chain.wait(90);
            assert_eq!(assigned(&chain.ask(Map(map(8000, 9000)), 600, &[])), (EXTERNAL, 9000).into());
            assert!(!looping(&chain));
        }
    }
}
