use super::notices::{caught_up, listen, renumber};
use super::*;
use crate::wire::pcp::wireshark::dissect;

#[test]
fn wireshark_reads_each_kind_of_reply_and_notice() {
    let mut bench = trusting();
    let filter = PcpOption::Filter(peers("198.51.100.0/24"));
    let options =
        [third_party("192.168.1.20"), PcpOption::PreferFailure, filter, PcpOption::Description("x".into())];
    let requests = [
        request(Operation::Announce, 0, &[]),
        request(tcp(8080, 9000), 600, &options),
        request(tcp(7000, 7100), 600, &[set(7000, 4, true)]),
        request(peer(6000, 6100, REMOTE), 600, &[]),
        request(tcp(5000, 0), 0, &[]),
        request(tcp(80, 0), 600, &[]),
        vec![0, 0],
        pmp_map(1, 4000, 4100, 600),
        pmp_map(2, 4000, 0, 0),
        pmp_map(2, 80, 80, 600),
    ];
    let mut sent: Vec<_> = requests.iter().map(|it| exchange(&mut bench, it).unwrap().datagram).collect();
    let mut notifier = caught_up(&mut bench);
    renumber(&mut bench);
    sent.extend(listen(&mut bench, &mut notifier, 0).into_iter().map(|(_, notice)| notice.datagram));
    let fields = [
        "portcontrol.opcode",
        "portcontrol.result_code",
        "portcontrol.map.rsp_assigned_external_port",
        "portcontrol.peer.rsp_assigned_external_port",
        "portcontrol.option.code",
        "portcontrol.option.portset.size",
        "nat-pmp.opcode",
        "nat-pmp.result_code",
        "nat-pmp.external_ip",
        "nat-pmp.external_port",
        "nat-pmp.pml",
        "_ws.expert.message",
    ];
    let without_gaps =
        |line: &String| line.split('|').filter(|it| !it.is_empty()).collect::<Vec<_>>().join(" ");
    assert_eq!(
        dissect(&sent, &fields).iter().map(without_gaps).collect::<Vec<_>>(),
        [
            "0 0",
            "1 0 9000 1,2,3,128",
            "1 0 7100 130 4",
            "2 0 6100",
            "1 0 0",
            "1 2 0",
            "128 0 203.0.113.1",
            "129 0 4100 600",
            "130 0 0 0",
            "130 2 0 0",
            "1 0 9000 1,2,3",
            "1 0 7100 130 4",
            "2 0 6100",
            "0 0",
            "0 0",
            "128 0 203.0.113.2",
        ]
    );
}
