use super::*;
use crate::net::{Nonce, Port, Protocol};
use crate::pcp::server::announcement;
use crate::wire::pcp::{Lifetime, Map, Operation, PcpOption, RequestView, WireError};

const SERVER: &str = "100.64.0.1:5351";
const PUBLIC: &str = "203.0.113.1:9000";

fn want(port: u16) -> Want {
    let external = "0.0.0.0:0".parse().unwrap();
    let map = Map { nonce: Nonce([1; 12]), protocol: Protocol::UDP, internal_port: Port(port), external };
    Want { map, remote: None, options: Vec::new(), lifetime: Lifetime(3600), pinned: false, sender: None }
}

/// A client, a clock, and a server whose every word the test chooses.
struct Rig {
    client: Client,
    start: Instant,
    now: Instant,
}

impl Rig {
    fn new(seed: u64, wants: impl IntoIterator<Item = Want>) -> Self {
        let now = Instant::now();
        let mut client = Client::new("100.64.0.2".parse().unwrap(), SERVER.parse().unwrap(), seed);
        wants.into_iter().for_each(|want| client.request(want, Urgency::Background, now));
        Self { client, start: now, now }
    }

    /// A client that holds `want` for 1000 seconds.
    fn holding(seed: u64, want: Want) -> Self {
        let mut rig = Self::new(seed, [want]);
        let (_, map) = rig.next();
        rig.grant(map, PUBLIC, 1000).unwrap();
        rig
    }

    /// Jumps to the next request, and returns its time in seconds.
    fn next(&mut self) -> (f64, Map) {
        loop {
            if let Some(datagram) = self.client.poll_transmit(self.now) {
                let Some(Operation::Map(map)) = RequestView::new(&datagram).unwrap().operation else {
                    panic!("not a MAP")
                };
                return ((self.now - self.start).as_secs_f64(), map);
            }
            self.now = self.client.poll_timeout().expect("the client has nothing more to send");
        }
    }

    fn burst(&mut self) -> usize {
        std::iter::from_fn(|| self.client.poll_transmit(self.now)).count()
    }

    fn response(&self, map: Map, result: ResultCode, lifetime: u32) -> Vec<u8> {
        let epoch = 5000 + (self.now - self.start).as_secs() as u32;
        Response {
            result,
            lifetime: Lifetime(lifetime),
            epoch,
            operation: Operation::Map(map),
            options: Vec::new(),
        }
        .emit()
    }

    fn deliver(&mut self, datagram: &[u8]) -> Result<Option<Answer>, Ignored> {
        Ok(self.client.receive(SERVER.parse().unwrap(), datagram, self.now)?.map(|(_, answer)| answer))
    }

    fn grant(&mut self, map: Map, external: &str, lifetime: u32) -> Result<Option<Answer>, Ignored> {
        self.deliver(&self.response(
            Map { external: external.parse().unwrap(), ..map },
            ResultCode::SUCCESS,
            lifetime,
        ))
    }
}

#[test]
fn retransmissions_double_from_three_seconds_up_to_the_limit() {
    for seed in 0..20 {
        let mut rig = Rig::new(seed, [want(4000)]);
        let (mut last, mut expected) = (rig.next().0, 3.0);
        for tries in 2..16 {
            let at = rig.next().0;
            assert!((0.9..=1.1).contains(&((at - last) / expected)), "seed {seed}, try {tries}");
            assert_eq!(rig.client.is_silent(), tries >= 3);
            (last, expected) = (at, f64::min(2.0 * (at - last), 1024.0));
        }
    }
}

#[test]
fn renewals_close_in_on_the_expiry_but_stay_four_seconds_apart() {
    for seed in 0..20 {
        let mut rig = Rig::holding(seed, want(4000));
        let mut last = 0.0;
        for window in [500.0..=625.0, 750.0..=812.5, 875.0..=906.25] {
            let (at, map) = rig.next();
            assert!(window.contains(&at), "seed {seed}: {at}");
            assert_eq!(map.external, PUBLIC.parse().unwrap());
            last = at;
        }
        while last < 1000.0 {
            let at = rig.next().0;
            assert!(at - last > 3.999 && at < 1004.1, "seed {seed}: {last}, then {at}");
            last = at;
        }
        assert!(rig.next().0 < 1010.0, "a lapsed mapping is asked for again");
    }
}

#[test]
fn an_absurd_lifetime_is_renewed_as_if_it_were_a_day() {
    let mut rig = Rig::new(0, [want(4000)]);
    let (_, map) = rig.next();
    rig.grant(map, PUBLIC, u32::MAX).unwrap();
    assert!((43_200.0..=54_000.0).contains(&rig.next().0));
}

#[test]
fn only_the_right_reply_from_the_right_server_counts() {
    let mut rig = Rig::new(0, []);
    let exact = Map { external: "0.0.0.0:9000".parse().unwrap(), ..want(4000).map };
    rig.client.request(
        Want { map: exact, options: vec![PcpOption::PreferFailure], ..want(4000) },
        Urgency::Awaited,
        rig.now,
    );
    assert_eq!(rig.grant(exact, PUBLIC, 600), Err(Ignored::Stale), "the request has not left");
    let (_, map) = rig.next();
    let good = rig.response(Map { external: PUBLIC.parse().unwrap(), ..map }, ResultCode::SUCCESS, 600);
    for source in ["100.64.0.3:5351", "100.64.0.1:5350"] {
        assert_eq!(rig.client.receive(source.parse().unwrap(), &good, rig.now), Err(Ignored::WrongSource));
    }
    assert_eq!(rig.deliver(&good[..56]), Err(Ignored::Malformed(WireError::BadLength)));
    assert_eq!(rig.grant(Map { nonce: Nonce([2; 12]), ..map }, PUBLIC, 600), Err(Ignored::WrongNonce));
    assert_eq!(rig.grant(Map { protocol: Protocol::TCP, ..map }, PUBLIC, 600), Err(Ignored::Unexpected));
    let other = "203.0.113.1:9001";
    assert!(
        matches!(rig.grant(map, other, 600), Err(Ignored::NotAsSuggested(_, at)) if at.to_string() == other)
    );
    assert_eq!(rig.grant(map, "0.0.0.0:0", 0), Err(Ignored::Stale));
    let granted =
        Answer::Granted { external: PUBLIC.parse().unwrap(), lifetime: Duration::from_secs(600), set: None };
    assert_eq!(rig.deliver(&good), Ok(Some(granted)));
    rig.now += Duration::from_secs(1);
    assert_eq!(rig.deliver(&good), Err(Ignored::Stale), "a duplicate");
}

#[test]
fn an_update_moves_the_mapping() {
    let mut rig = Rig::holding(0, want(4000));
    assert!(matches!(rig.grant(want(4000).map, "203.0.113.2:9100", 1000), Ok(Some(Answer::Granted { .. }))));
    assert_eq!(rig.next().1.external, "203.0.113.2:9100".parse().unwrap());
}

#[test]
fn an_unsolicited_error_is_checked_and_then_waited_out() {
    let mut rig = Rig::holding(0, want(4000));
    let error = |rig: &Rig| rig.response(want(4000).map, ResultCode::NOT_AUTHORIZED, 90);
    assert_eq!(rig.deliver(&error(&rig)), Err(Ignored::Stale));
    assert_eq!(rig.next().0, 4.0);
    let refused = Answer::Refused { result: ResultCode::NOT_AUTHORIZED, lifetime: Duration::from_secs(90) };
    assert_eq!(rig.deliver(&error(&rig)), Ok(Some(refused)));
    assert_eq!(rig.next().0, 94.0);
}

#[test]
fn a_deletion_is_repeated_until_it_is_answered() {
    let mut rig = Rig::holding(0, want(4000));
    rig.client.request(want(4000).deletion(), Urgency::Awaited, rig.now);
    let (_, map) = rig.next();
    assert_eq!(rig.grant(map, PUBLIC, 1000), Err(Ignored::Stale), "a late grant");
    assert!(rig.next().0 < 4.0);
    assert_eq!(rig.grant(map, "0.0.0.0:0", 17), Ok(Some(Answer::Deleted)));
    assert_eq!(rig.client.poll_timeout(), None);
}

#[test]
fn only_an_announcement_of_lost_state_brings_recovery() {
    let delays = (0..20).map(|seed| {
        let mut rig = Rig::holding(seed, want(4000));
        assert_eq!(rig.deliver(&announcement(5000)), Ok(None));
        assert!(rig.client.poll_timeout().unwrap() > rig.now + Duration::from_secs(499));
        rig.deliver(&announcement(0)).unwrap();
        let (at, map) = rig.next();
        assert_eq!(map.external, PUBLIC.parse().unwrap());
        at
    });
    let (min, max) = delays.fold((f64::MAX, 0.0), |(min, max), at| (at.min(min), at.max(max)));
    assert!(min < 1.5 && (3.5..=5.0).contains(&max), "from {min} to {max}");
}

#[test]
fn a_flood_of_forged_epochs_causes_no_flood_of_requests() {
    let mut rig = Rig::holding(0, want(4000));
    let mut sent = 0;
    for step in 0..4000 {
        rig.now += Duration::from_millis(10);
        rig.deliver(&announcement(step % 2 * 1000)).unwrap();
        sent += rig.burst();
    }
    assert!((5..=20).contains(&sent), "{sent} requests in 40 seconds");
}

#[test]
fn a_server_that_starts_late_is_asked_at_once() {
    let mut rig = Rig::new(0, [want(4000)]);
    assert_eq!(rig.burst(), 1);
    rig.deliver(&announcement(0)).unwrap();
    assert_eq!(rig.burst(), 1);
}

#[test]
fn the_window_bounds_requests_in_flight_and_awaited_ones_go_first() {
    let mut rig = Rig::new(0, (4000..5000).map(want));
    assert_eq!(rig.burst(), WINDOW);
    rig.client.request(want(9999), Urgency::Awaited, rig.now);
    rig.grant(want(4000).map, PUBLIC, 1000).unwrap();
    assert_eq!(rig.next(), (0.0, want(9999).map));
    assert_eq!(rig.burst(), 0);
    rig.now = rig.client.poll_timeout().unwrap();
    assert_eq!((rig.now - rig.start, rig.burst()), (FLIGHT_TIME, WINDOW));
}

#[test]
fn a_request_repeats_its_nonce_and_names_its_sender() {
    let mut rig = Rig::new(0, [want(4000)]);
    let first = rig.client.poll_transmit(rig.now).unwrap();
    assert_eq!(RequestView::new(&first).unwrap().client, rig.client.address());
    rig.now = rig.client.poll_timeout().unwrap();
    assert_eq!(rig.client.poll_transmit(rig.now), Some(first));
}

#[test]
fn a_response_must_name_the_third_party_and_the_remote_peer() {
    let third_party = |address: &str| vec![PcpOption::ThirdParty(address.parse().unwrap())];
    let remote = "[2001:db8::7]:443".parse().unwrap();
    let mut rig =
        Rig::new(0, [Want { remote: Some(remote), options: third_party("10.0.0.5"), ..want(4000) }]);
    assert_eq!(rig.burst(), 1);
    // Behind NAT64, the external address is of another family than the peer's.
    let map = Map { external: PUBLIC.parse().unwrap(), ..want(4000).map };
    let peer = |remote: &str| Operation::Peer { map, remote: remote.parse().unwrap() };
    for (operation, options, taken) in [
        (Operation::Map(map), third_party("10.0.0.5"), false),
        (peer("[2001:db8::7]:444"), third_party("10.0.0.5"), false),
        (peer("[2001:db8::8]:443"), third_party("10.0.0.5"), false),
        (peer("[2001:db8::7]:443"), third_party("10.0.0.6"), false),
        (peer("[2001:db8::7]:443"), Vec::new(), false),
        (peer("[2001:db8::7]:443"), third_party("10.0.0.5"), true),
    ] {
        let response =
            Response { result: ResultCode::SUCCESS, lifetime: Lifetime(600), epoch: 0, operation, options };
        assert_eq!(rig.deliver(&response.emit()).is_ok(), taken, "{response:?}");
    }
}

#[test]
fn a_deletion_suggests_nothing_and_keeps_only_the_options_that_name_the_mapping() {
    let set = PortSet { size: 4.try_into().unwrap(), first_internal_port: Port(4000), parity: false };
    let naming = [PcpOption::ThirdParty("2001:db8::5".parse().unwrap()), PcpOption::PortSet(set)];
    let mut held = Want { options: [&naming[..], &[PcpOption::ClearFilters]].concat(), ..want(4000) };
    held.assigned("[2001:db8::5]:4000".parse().unwrap());
    let deletion = held.deletion();
    assert_eq!((deletion.map.external, deletion.lifetime), ("[::]:0".parse().unwrap(), Lifetime::ZERO));
    assert_eq!(deletion.options, naming);
}

#[test]
fn an_absurd_error_is_waited_out_for_half_an_hour() {
    let mut rig = Rig::new(0, [want(4000)]);
    let (_, map) = rig.next();
    rig.deliver(&rig.response(map, ResultCode(200), u32::MAX)).unwrap();
    assert_eq!(rig.next().0, 1800.0);
}

#[test]
fn no_resources_to_a_deletion_holds_up_no_other_mapping() {
    let mut rig = Rig::new(0, [want(4000).deletion()]);
    let (_, map) = rig.next();
    rig.deliver(&rig.response(map, ResultCode::NO_RESOURCES, 30)).unwrap();
    rig.client.request(want(4001), Urgency::Awaited, rig.now);
    assert_eq!(rig.next().0, 0.0);
}

#[test]
fn a_server_of_another_version_is_asked_again_in_half_an_hour() {
    let natpmp = [0, 0x81, 0, 1, 0, 0, 0, 9];
    let refused = || {
        let mut rig = Rig::new(0, [want(4000)]);
        rig.next();
        assert_eq!(rig.deliver(&natpmp), Err(Ignored::OtherVersion(0)));
        assert!(rig.client.is_silent());
        rig
    };
    assert_eq!(refused().next().0, 1800.0);

    let mut upgraded = refused();
    upgraded.deliver(&announcement(0)).unwrap();
    assert_eq!(upgraded.burst(), 1);

    let mut served = Rig::holding(0, want(4000));
    assert!(served.deliver(&natpmp).is_err());
    assert!(served.next().0 <= 625.0, "a forged refusal must not stop renewals");
}

#[test]
fn what_is_no_response_is_dropped() {
    let mut rig = Rig::new(0, [want(4000)]);
    let request = rig.client.poll_transmit(rig.now).unwrap();
    let good =
        rig.response(Map { external: PUBLIC.parse().unwrap(), ..want(4000).map }, ResultCode::SUCCESS, 600);
    let padded = |len| good.iter().copied().chain(std::iter::repeat(0)).take(len).collect::<Vec<u8>>();
    for datagram in (0..good.len()).chain([61, 1104]).map(padded).chain([request]) {
        assert!(matches!(rig.deliver(&datagram), Err(Ignored::Malformed(_))), "{datagram:?}");
    }
    assert!(rig.deliver(&[&good[..], &[200, 0, 0, 0]].concat()).is_ok(), "an unknown option is skipped");
}

#[test]
fn an_inquiry_has_no_lifetime_and_is_repeated_until_it_is_answered() {
    let (server, start) = (SERVER.parse().unwrap(), Instant::now());
    let mut inquiry = Inquiry::new("100.64.0.2".parse().unwrap(), server, 0, start);
    let first = inquiry.poll_transmit(start).unwrap();
    let request = RequestView::new(&first).unwrap();
    assert_eq!((request.operation, request.lifetime), (Some(Operation::Announce), Lifetime::ZERO));
    assert_eq!(inquiry.poll_transmit(start + Duration::from_secs(2)), None);
    let now = start + Duration::from_secs(4);
    assert_eq!(inquiry.poll_transmit(now), Some(first));
    let heard =
        [500, 500, 0].map(|epoch| inquiry.receive(server, &announcement(epoch), now).unwrap().lost_state);
    assert_eq!((heard, inquiry.poll_timeout()), ([false, false, true], None));
}

#[test]
fn a_peer_whose_endpoint_is_gone_takes_another() {
    let remote = "198.51.100.7:443".parse().unwrap();
    let mut rig = Rig::new(0, [Want { remote: Some(remote), ..want(4000) }]);
    let peer = |external: &str| Operation::Peer {
        map: Map { external: external.parse().unwrap(), ..want(4000).map },
        remote,
    };
    for (suggested, result) in [
        ("0.0.0.0:0", ResultCode::SUCCESS),
        (PUBLIC, ResultCode::NETWORK_FAILURE),
        (PUBLIC, ResultCode::CANNOT_PROVIDE_EXTERNAL),
        ("0.0.0.0:0", ResultCode::SUCCESS),
    ] {
        rig.now = rig.client.poll_timeout().unwrap();
        let request = rig.client.poll_transmit(rig.now).unwrap();
        assert_eq!(RequestView::new(&request).unwrap().operation, Some(peer(suggested)));
        let (lifetime, epoch) = (Lifetime(30), (rig.now - rig.start).as_secs() as u32);
        rig.deliver(
            &Response { result, lifetime, epoch, operation: peer(PUBLIC), options: Vec::new() }.emit(),
        )
        .unwrap();
    }
}

#[test]
fn one_port_is_taken_in_place_of_a_set() {
    let set = PortSet { size: 4.try_into().unwrap(), first_internal_port: Port(4000), parity: false };
    let mut rig = Rig::new(0, [Want { options: vec![PcpOption::PortSet(set)], ..want(4000) }]);
    let (_, map) = rig.next();
    assert!(matches!(rig.grant(map, PUBLIC, 600), Ok(Some(Answer::Granted { set: None, .. }))));
}

#[test]
fn one_subscribers_flood_holds_up_neither_another_nor_a_renewal() {
    let mut rig = Rig::new(0, []);
    let ask = |rig: &mut Rig, host: u8, port| {
        let subscriber = Subscriber([192, 168, 1, host].into());
        rig.client.request_for(Some(subscriber), want(port), Urgency::Awaited, rig.now);
    };
    (4000..5000).for_each(|port| ask(&mut rig, 2, port));
    assert_eq!(rig.burst(), WINDOW);
    rig.now += FLIGHT_TIME / 2;
    ask(&mut rig, 3, 9000);
    rig.client.request(want(9001), Urgency::Background, rig.now);
    assert_eq!([(); 3].map(|()| rig.next().1.internal_port.0), [9001, 4064, 9000]);
}
