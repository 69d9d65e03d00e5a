//! Announcements and mapping updates.

use super::*;

const RENUMBERED: [u8; 4] = [203, 0, 113, 2];

/// A notifier that has heard nothing of what the table did so far.
pub fn caught_up(bench: &mut Bench) -> Notifier {
    while bench.table.poll_change().is_some() {}
    Notifier::default()
}

pub fn renumber(bench: &mut Bench) {
    bench.table.set_addresses(Some(RENUMBERED.into()), Vec::new());
    bench.settle();
}

/// What is sent in the next `limit` milliseconds, and when.
pub fn listen(bench: &mut Bench, notifier: &mut Notifier, limit: u128) -> Vec<(u128, Notice)> {
    while let Some(change) = bench.table.poll_change() {
        notifier.note(change, &bench.table, bench.now);
    }
    let (start, mut sent) = (bench.now, Vec::new());
    while let Some(at) = notifier.poll_timeout().filter(|&at| (at - start).as_millis() <= limit) {
        bench.advance(at - bench.now);
        sent.extend(
            notifier.poll(&testing::server(bench)).into_iter().map(|it| ((at - start).as_millis(), it)),
        );
    }
    sent
}

fn updates(bench: &mut Bench, notifier: &mut Notifier, limit: u128) -> Vec<(u128, Response)> {
    let sent = listen(bench, notifier, limit).into_iter();
    let unicast = sent.filter(|(_, notice)| notice.destination == CLIENT.parse().unwrap());
    unicast.map(|(at, notice)| (at, Response::parse(&notice.datagram).unwrap())).collect()
}

#[test]
fn ten_announcements_at_doubling_intervals_follow_each_new_epoch() {
    let (mut bench, mut notifier) = (Bench::new(), Notifier::default());
    for _ in 0..2 {
        let sent = listen(&mut bench, &mut notifier, 200_000);
        for (version, epoch_at, source, group) in [
            (2, 8, "192.168.1.1", "224.0.0.1:5350"),
            (2, 8, "2001:db8:1::1", "[ff02::1]:5350"),
            (0, 4, "192.168.1.1", "224.0.0.1:5350"),
        ] {
            let series: Vec<_> = sent
                .iter()
                .filter(|(_, it)| it.datagram[..4] == [version, 128, 0, 0] && it.source.to_string() == source)
                .inspect(|(_, it)| assert_eq!((it.link, it.destination.to_string()), (2, group.into())))
                .map(|(at, it)| (*at, u128::from(it.datagram[epoch_at + 3])))
                .collect();
            let times = [0, 250, 750, 1750, 3750, 7750, 15_750, 31_750, 63_750, 127_750];
            assert_eq!(series, times.map(|at| (at, at / 1000)));
        }
        bench.advance(Duration::from_secs(1));
        renumber(&mut bench);
    }
}

#[test]
fn only_natpmp_announces_a_restart_that_lost_nothing_and_only_if_it_is_on() {
    for (toml, restart, versions) in
        [("", true, &[0][..]), ("pcp.natpmp = false", false, &[2, 2]), ("pcp.enabled = false", false, &[0])]
    {
        let mut bench = configured(toml);
        if restart {
            bench.restart();
        }
        let sent = listen(&mut bench, &mut Notifier::default(), 0);
        assert_eq!(sent.iter().map(|(_, it)| it.datagram[0]).collect::<Vec<_>>(), versions, "{toml}");
    }
}

#[test]
fn an_update_is_sent_three_times_with_the_options_that_bind() {
    let filter = PcpOption::Filter(peers("198.51.100.0/24"));
    let assigned = Map { external: (RENUMBERED, 9000).into(), ..map(Protocol::TCP, 8080, 0) };
    let session = Operation::Peer { map: assigned, remote: REMOTE.parse().unwrap() };
    for (asked, operation, options) in [
        (
            tcp(8080, 9000),
            Operation::Map(assigned),
            vec![third_party("192.168.1.20"), PcpOption::PreferFailure, filter],
        ),
        (tcp(8080, 9000), Operation::Map(assigned), vec![set(8080, 4, false)]),
        (peer(8080, 9000, REMOTE), session, vec![]),
    ] {
        let mut bench = trusting();
        ask(&mut bench, asked, 600, &[options.clone(), vec![PcpOption::Description("x".into())]].concat());
        bench.advance(Duration::from_secs(100));
        let mut notifier = caught_up(&mut bench);
        renumber(&mut bench);
        let update =
            Response { result: ResultCode::SUCCESS, lifetime: Lifetime(500), epoch: 0, operation, options };
        assert_eq!(updates(&mut bench, &mut notifier, 9000), [0, 250, 750].map(|at| (at, update.clone())));
    }
}

#[test]
fn updates_stop_when_the_client_renews() {
    let mut bench = Bench::new();
    ask(&mut bench, tcp(8080, 0), 600, &[]);
    let mut notifier = caught_up(&mut bench);
    renumber(&mut bench);
    assert_eq!(updates(&mut bench, &mut notifier, 250).len(), 2);
    ask(&mut bench, tcp(8080, 0), 600, &[]);
    assert_eq!(updates(&mut bench, &mut notifier, 9000), []);
}

#[test]
fn a_mapping_that_cannot_keep_the_port_it_insists_on_gets_an_error() {
    let mut bench = Bench::new();
    ask(&mut bench, tcp(8080, 9000), 600, &[PcpOption::PreferFailure]);
    let rival = SocketAddr::from(([192, 168, 1, 11], 9000));
    bench.kernel.add_implicit(Protocol::TCP, rival.into(), (RENUMBERED, 9000).into());
    let mut notifier = caught_up(&mut bench);
    renumber(&mut bench);
    let results: Vec<_> = updates(&mut bench, &mut notifier, 250).iter().map(|(_, it)| it.result).collect();
    assert_eq!(results, [ResultCode::CANNOT_PROVIDE_EXTERNAL; 2]);
    ask(&mut bench, tcp(8080, 0), 600, &[]);
    assert_eq!(updates(&mut bench, &mut notifier, 9000), []);
}

#[test]
fn the_pcp_client_of_a_joint_mapping_is_updated_with_its_own_lifetime() {
    let mut bench = Bench::new();
    ask(&mut bench, tcp(8080, 9000), 600, &[]);
    let mut record = bench.disk.pop_first().unwrap().1;
    let lease =
        crate::table::Lease { owner: crate::table::Owner::UPNP, description: String::new(), expires: None };
    record.mapping = record.mapping.with_lease(lease);
    bench.disk.insert(record.mapping.id, record);
    bench.restart();
    let mut notifier = caught_up(&mut bench);
    renumber(&mut bench);
    let lifetimes = updates(&mut bench, &mut notifier, 1000).into_iter().map(|(_, update)| update.lifetime);
    assert_eq!(Vec::from_iter(lifetimes), [Lifetime(600); 3]);
}
