//! Servers that lack or overlook options, and replies that must change nothing.

use super::*;
use crate::pcp::client::Ignored;
use crate::wire::pcp::{SERVER_PORT, error_response};

impl Cascade {
    pub(super) fn inject(&mut self, source: IpAddr, datagram: &[u8]) -> Result<(), Ignored> {
        let taken = self.home.receive_by(&mut self.relay, (source, SERVER_PORT).into(), datagram);
        self.home.settle();
        taken
    }

    fn lack(&mut self, is_unknown: fn(&PcpOption) -> bool) {
        self.quirk = Some(Box::new(move |request| {
            if request.options.iter().any(is_unknown) { Err(ResultCode::UNSUPP_OPTION) } else { Ok(()) }
        }));
    }

    fn overlook_prefer_failure(&mut self) {
        self.quirk = Some(Box::new(|request| {
            request.options.retain(|option| *option != PcpOption::PreferFailure);
            Ok(())
        }));
    }
}

fn described_and_filtered() -> Request {
    let peer = Filter { prefix: "198.51.100.7/32".parse().unwrap(), port: None };
    Request { description: Some("web".into()), filters: Filters::Replace(vec![peer]), ..add(8080) }
}

#[test]
fn an_unsupported_description_or_filter_is_left_out() {
    let mut cascade = Cascade::relaying();
    cascade.lack(|option| matches!(option, PcpOption::Description(text) if text == "web"));
    cascade.open(described_and_filtered());
    assert_eq!(cascade.upstream()[0].filters.len(), 1);

    let mut cascade = Cascade::relaying();
    cascade.lack(|option| matches!(option, PcpOption::Filter(_)));
    let mapping = cascade.open(described_and_filtered());
    cascade.wait(2 * 24 * 3600);
    assert_eq!(cascade.upstream()[0].external(), mapping.public());
    assert_eq!(cascade.home.kernel.ports[&(Protocol::TCP, mapping.external())].filters.len(), 1);
}

#[test]
fn a_server_that_refuses_every_description_still_tells_its_address_and_maps() {
    for result in [ResultCode::UNSUPP_OPTION, ResultCode::MALFORMED_OPTION] {
        let mut cascade = Cascade::new(|_, _| {});
        cascade.quirk = Some(Box::new(move |request| {
            let described = request.options.iter().any(|it| matches!(it, PcpOption::Description(_)));
            if described { Err(result) } else { Ok(()) }
        }));
        cascade.wait(0);
        assert_eq!(cascade.home.table.public_address(), Some(EXTERNAL));
        let id = cascade.open(described_and_filtered()).id;
        cascade.wait(2 * 24 * 3600);
        assert_eq!(cascade.upstream()[0].filters.len(), 1);
        cascade.run(Command::CloseAll(vec![id])).unwrap();
        assert!(cascade.is_closed());
    }
}

#[test]
fn a_filter_that_nothing_else_enforces_is_never_left_out() {
    let mut cascade = routed::routed(&[]);
    cascade.lack(|option| matches!(option, PcpOption::Filter(_)));
    let refusal = cascade.run(Command::Open(described_and_filtered()));
    assert!(matches!(refusal, Err(Refusal::Upstream { result: 5, .. })), "{refusal:?}");
    assert!(cascade.is_closed());
}

#[test]
fn a_server_that_overlooks_prefer_failure_leaves_no_other_port_open() {
    let mut cascade = Cascade::relaying();
    cascade.overlook_prefer_failure();
    cascade.occupy(8080);
    assert_eq!(cascade.run(Command::Open(add(8080))), Err(Refusal::PortTaken));
    assert!(cascade.is_closed());

    cascade.open(add(8081));
    cascade.replace_carrier(EXTERNAL);
    cascade.occupy(8081);
    cascade.announce();
    cascade.wait(30);
    assert!(cascade.is_closed());
}

#[test]
fn forged_late_repeated_and_malformed_replies_change_nothing() {
    let mut cascade = Cascade::relaying();
    // An earlier mapping of the same external port leaves a grant of another public port, and a deletion.
    cascade.occupy(8080);
    let earlier = cascade.open(add_any(8080));
    cascade.run(Command::CloseAll(vec![earlier.id])).unwrap();
    cascade.carrier.kernel.ports.remove(&(Protocol::TCP, (EXTERNAL, 8080).into()));
    let mapping = cascade.open(add(8080));
    assert_eq!(mapping.external(), earlier.external());

    let grant = cascade.replies.last().unwrap().clone();
    let epoch = cascade.carrier.table.epoch(cascade.carrier.now);
    let error = error_response(cascade.sent.last().unwrap(), ResultCode::NOT_AUTHORIZED, Lifetime(30), epoch);
    let mut other_nonce = error.clone();
    other_nonce[24] ^= 1;
    assert_eq!(cascade.inject([100, 64, 0, 9].into(), &error), Err(Ignored::WrongSource));
    assert_eq!(cascade.inject(ROUTER, &other_nonce), Err(Ignored::WrongNonce));
    let cut = (0..60).map(|length| grant[..length].to_vec());
    let late = cascade.replies[cascade.replies.len() - 3..].to_vec();
    for datagram in cut.chain([error]).chain(late) {
        for _ in 0..3 {
            // A repeated grant is harmless whether it is taken or not.
            assert!(cascade.inject(ROUTER, &datagram).is_err() || datagram == grant);
        }
        cascade.wait(5);
        assert_eq!(cascade.home.table.iter().collect::<Vec<_>>(), [&mapping]);
        assert_eq!(cascade.upstream()[0].external(), mapping.public());
    }
}

#[test]
fn a_slow_request_holds_up_no_other() {
    let mut cascade = Cascade::relaying();
    cascade.requests_lost = 1.0;
    let slow = cascade.home.submit(Command::Open(add(8080)));
    cascade.wait(0);
    cascade.requests_lost = 0.0;
    let start = cascade.home.now;
    cascade.open(add(8081));
    assert_eq!((cascade.home.now, cascade.home.outcome(slow)), (start, None));
    cascade.wait(4);
    opened(cascade.home.outcome(slow).unwrap());
}

#[test]
fn two_requests_for_one_public_port_have_one_winner() {
    let mut cascade = Cascade::relaying();
    let rival = Request { internal: SocketAddr::from(([192, 168, 1, 11], 8080)).into(), ..add(8080) };
    let [first, second] = [add(8080), rival].map(|request| cascade.home.submit(Command::Open(request)));
    cascade.wait(0);
    opened(cascade.home.outcome(first).unwrap());
    assert_eq!(cascade.home.outcome(second), Some(Err(Refusal::PortTaken)));
    assert_eq!((cascade.home.kernel.ports.len(), cascade.upstream().len()), (1, 1));
}

#[test]
fn a_request_repeated_in_an_outage_is_answered_in_time_too() {
    let mut cascade = Cascade::relaying();
    cascade.requests_lost = 1.0;
    for _ in 0..3 {
        assert_eq!(cascade.run(Command::Open(add(8080))), Err(Refusal::UpstreamSilent));
    }
}
