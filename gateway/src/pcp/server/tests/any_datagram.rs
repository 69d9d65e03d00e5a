use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use super::*;
use crate::table::testing::MemoryKernel;
use crate::wire::pcp::MAX_MESSAGE_LEN;

fn sound_requests() -> Vec<Vec<u8>> {
    let filter = PcpOption::Filter(peers("198.51.100.0/24"));
    let long = PcpOption::Description("€".repeat(400));
    vec![
        request(Operation::Announce, 0, &[]),
        request(tcp(8080, 9000), 600, &[PcpOption::PreferFailure, PcpOption::ClearFilters, filter.clone()]),
        request(tcp(8081, 0), 600, &[third_party("192.168.1.20"), filter.clone()]),
        request(tcp(8078, 0), 600, &[set(8078, 8, true), filter.clone(), filter, long]),
        request(tcp(8080, 0), 0, &[]),
        request(tcp(8070, 0), 0, &[set(8070, 20, false)]),
        request(peer(8080, 0, REMOTE), 600, &[]),
        vec![0, 0],
        pmp_map(2, 8079, 9000, 600),
        pmp_map(1, 0, 0, 0),
    ]
}

/// Mostly damaged requests, which get further than noise does.
fn datagram() -> impl Strategy<Value = Vec<u8>> {
    let damage = prop::collection::vec((any::<Index>(), prop_oneof![0..4u8, any::<u8>()]), 0..3);
    let length = prop::option::weighted(0.2, prop_oneof![0..1200usize, (0..300usize).prop_map(|n| n * 4)]);
    let damaged = (select(sound_requests()), damage, length).prop_map(|(mut bytes, damage, length)| {
        for (at, byte) in damage {
            let at = at.index(bytes.len().min(128));
            bytes[at] = byte;
        }
        bytes.resize(length.unwrap_or(bytes.len()), 0);
        bytes
    });
    prop_oneof![9 => damaged, 1 => prop::collection::vec(any::<u8>(), 0..100)]
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(6886), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn any_datagram_gets_silence_or_a_sound_reply_and_errors_change_nothing(
        datagrams in prop::collection::vec(datagram(), 1..40),
        (pcp, natpmp) in select(vec![(true, true), (true, true), (true, false), (false, true)]),
    ) {
        let mut bench = trusting();
        (bench.config.pcp.enabled, bench.config.pcp.natpmp) = (pcp, natpmp);
        let state = |bench: &Bench| {
            let MemoryKernel { ports, holds, sessions, .. } = bench.kernel.clone();
            (bench.table.iter().cloned().collect::<Vec<_>>(), ports, holds, sessions, bench.disk.clone())
        };
        for datagram in datagrams {
            let before = state(&bench);
            let replies = testing::exchange(&mut bench, CLIENT.parse().unwrap(), &datagram);
            for Reply { datagram: reply, refusal } in &replies {
                prop_assert!((8..=MAX_MESSAGE_LEN).contains(&reply.len()));
                prop_assert_eq!((reply[1], reply[3] != 0), (datagram[1] + 128, refusal.is_some()));
                prop_assert!(reply[0] == 0 || reply.len() % 4 == 0);
                prop_assert!(reply[0] == 0 || refusal.is_some() || Response::parse(reply).is_ok());
            }
            // RFC 6886 §3.4 has delete-all do what it can, and then report the rest as an error.
            let deletes_all = matches!(datagram[..], [0, 1 | 2, _, _, 0, 0, _, _, 0, 0, 0, 0, ..]);
            if replies.iter().all(|reply| reply.refusal.is_some()) && !deletes_all {
                prop_assert_eq!(state(&bench), before);
            }
        }
    }
}
