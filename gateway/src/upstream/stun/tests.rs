use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::{Duration, Instant};

use super::query::{Failure, Ignored, PATIENCE};
use super::watch::{Action, Finding, REFRESH, Watch};
use crate::wire::stun::WireError;

const A: Ipv4Addr = Ipv4Addr::new(203, 0, 113, 1);
const B: Ipv4Addr = Ipv4Addr::new(203, 0, 113, 2);

fn server(host: u8) -> SocketAddrV4 {
    SocketAddrV4::new(Ipv4Addr::new(192, 0, 2, host), 3478)
}

fn response(request: &[u8], address: Ipv4Addr) -> Vec<u8> {
    let masked = (address.to_bits() ^ 0x2112_a442).to_be_bytes();
    [b"\x01\x01\x00\x0c", &request[4..], b"\x00\x20\x00\x08\x00\x01\xa1\x47", &masked].concat()
}

struct Rig {
    watch: Watch,
    now: Instant,
}

impl Rig {
    fn new(servers: &[&str]) -> Self {
        let (servers, now) = (Vec::from_iter(servers.iter().map(|it| it.parse().unwrap())), Instant::now());
        Self { watch: Watch::new(&servers, [1; 32], now), now }
    }

    /// Runs for `time`, while each of `servers` sees its address and the rest are silent. Returns when each action fell due.
    fn run(&mut self, time: Duration, servers: &[(u8, Ipv4Addr)]) -> Vec<(Duration, Action)> {
        let (start, mut log) = (self.now, Vec::new());
        while let Some(due) = self.watch.poll_timeout().filter(|&at| at <= start + time) {
            self.now = self.now.max(due);
            for action in self.watch.poll(self.now) {
                if let Action::Send(to, request) = &action
                    && let Some(&(_, seen)) = servers.iter().find(|(host, _)| server(*host) == *to)
                {
                    self.watch.receive((*to).into(), &response(request, seen), self.now).unwrap();
                }
                log.push((self.now - start, action));
            }
            assert_eq!(self.watch.poll(self.now), []);
        }
        self.now = start + time;
        log
    }

    fn failures(&self) -> Vec<Option<Failure>> {
        self.watch.servers().map(|(_, last)| last.cloned()?.err()).collect()
    }
}

#[test]
fn a_silent_server_is_asked_ever_more_seldom_and_never_given_up() {
    let mut rig = Rig::new(&["192.0.2.1"]);
    let first = rig.run(PATIENCE - Duration::from_millis(1), &[]);
    assert_eq!(Vec::from_iter(first.iter().map(|(at, _)| at.as_millis())), [0, 500, 1500, 3500]);
    assert!(first.iter().all(|(_, action)| *action == first[0].1), "a retransmission has the same ID");
    assert_eq!(rig.watch.finding(), Finding::Awaited);

    let later = rig.run(Duration::from_mins(6), &[]);
    assert_eq!((rig.watch.finding(), rig.failures()), (Finding::Nothing, vec![Some(Failure::Silent)]));
    assert_ne!(later[0].1, first[0].1, "a new transaction has a new ID");
    let starts = Vec::from_iter(later.iter().step_by(4).map(|(at, _)| *at));
    let rests = Vec::from_iter(starts.windows(2).map(|pair| (pair[1] - pair[0] - PATIENCE).as_secs()));
    assert_eq!(rests[..7], [2, 4, 8, 16, 32, 60, 60]);

    rig.run(Duration::from_mins(2), &[(1, A)]);
    assert_eq!((rig.watch.finding(), rig.failures()), (Finding::Address(A), vec![None]));
}

#[test]
fn the_address_is_one_servers_while_that_answers_and_outlasts_the_silence_of_all() {
    let mut rig = Rig::new(&["192.0.2.1", "192.0.2.2"]);
    for (case, servers, expected) in [
        ("only the second answers", &[(2, B)][..], B),
        ("the first disagrees", &[(1, A), (2, B)], B),
        ("the second has failed", &[(1, A)], A),
        ("the address has changed", &[(1, B)], B),
        ("both are silent", &[], B),
    ] {
        rig.run(Duration::from_mins(2), servers);
        assert_eq!(rig.watch.finding(), Finding::Address(expected), "{case}");
    }
    assert_eq!(rig.failures(), [Some(Failure::Silent), Some(Failure::Silent)]);
}

#[test]
fn a_server_that_answers_is_asked_once_a_turn_or_when_told() {
    let mut rig = Rig::new(&["192.0.2.1"]);
    assert_eq!(rig.run(REFRESH * 3, &[(1, A)]).len(), 4);
    rig.watch.ask_now(rig.now);
    rig.run(Duration::ZERO, &[(1, B)]);
    assert_eq!(rig.watch.finding(), Finding::Address(B));
}

#[test]
fn only_the_servers_answer_to_the_request_under_way_counts() {
    let Rig { mut watch, now } = Rig::new(&["192.0.2.1"]);
    let Some(Action::Send(to, request)) = watch.poll(now).pop() else { panic!("nothing was sent") };
    let (answer, mut guessed) = (response(&request, A), response(&request, B));
    guessed[19] ^= 1;
    for (source, datagram, expected) in [
        (server(2), &answer, Err(Ignored::Unexpected)),
        (SocketAddrV4::new(*to.ip(), 3479), &answer, Err(Ignored::Unexpected)),
        (to, &guessed, Err(Ignored::Wire(WireError::OtherTransaction))),
        (to, &answer, Ok(())),
        (to, &response(&request, B), Err(Ignored::Unexpected)),
    ] {
        assert_eq!(watch.receive(source.into(), datagram, now), expected);
    }
    watch.poll(now);
    assert_eq!(watch.finding(), Finding::Address(A));
}

#[test]
fn an_address_that_is_not_public_is_never_taken() {
    for seen in
        [[192, 168, 1, 1], [100, 64, 0, 2], [127, 0, 0, 1], [224, 0, 0, 1], [0; 4]].map(Ipv4Addr::from)
    {
        let mut rig = Rig::new(&["192.0.2.1"]);
        rig.run(Duration::ZERO, &[(1, seen)]);
        assert_eq!(
            (rig.watch.finding(), rig.failures()),
            (Finding::Nothing, vec![Some(Failure::NotPublic(seen))])
        );
    }
}

#[test]
fn a_name_is_looked_up_again_after_each_failure_and_its_addresses_take_turns() {
    let (mut rig, name) = (Rig::new(&["stun.example"]), "stun.example");
    assert_eq!(rig.run(Duration::from_mins(1), &[]), [(Duration::ZERO, Action::LookUp(name.into()))]);
    assert_eq!(rig.watch.finding(), Finding::Nothing, "a resolver that hangs holds nobody up");
    for (result, words) in
        [(Err("no such name".into()), "no such name"), (Ok(vec![Ipv4Addr::UNSPECIFIED]), "no usable")]
    {
        rig.watch.looked_up(name, &result, rig.now);
        assert!(matches!(&rig.failures()[0], Some(Failure::Unresolved(cause)) if cause.contains(words)));
        assert_eq!(rig.run(Duration::from_secs(5), &[]).len(), 1);
    }
    for expected in [Finding::Nothing, Finding::Address(A)] {
        rig.watch.looked_up(name, &Ok(vec![*server(1).ip(), *server(2).ip()]), rig.now);
        let log = rig.run(Duration::from_mins(1), &[(2, A)]);
        assert_eq!(rig.watch.finding(), expected);
        assert_eq!(log.iter().any(|(_, it)| matches!(it, Action::LookUp(_))), expected == Finding::Nothing);
    }
}
