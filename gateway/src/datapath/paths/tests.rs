//! The plan, for layouts and devices that this machine may lack.

use std::collections::{BTreeSet, HashMap};

use gateway_common::paths::{Entry, Way};
use gateway_common::session::Direction;

use super::choice::{Choice, Setback};
use super::plan::Plan;
use crate::config::DatapathMode::{self, Auto, Xdp};
use crate::host::bridge::{BridgeVlans, FdbEntry};
use crate::host::tc::TrafficControl;
use crate::host::{Link, Membership, Offloads, Upper, XdpFeatures};

const WAN: u32 = 1;
const LAN: u32 = 2;
const PORT: u32 = 3;

fn features(redirects: bool, takes_redirects: bool) -> Option<XdpFeatures> {
    Some(XdpFeatures { redirects, takes_redirects, takes_frags: false })
}

/// A NIC that runs XDP already.
fn nic(index: u32) -> Link {
    Link {
        index,
        name: format!("eth{index}"),
        up: true,
        mac: Some([2; 6]),
        xdp: features(true, true),
        ..Link::default()
    }
}

fn upper(index: u32, upper: Upper) -> Link {
    Link {
        name: format!("upper{index}"),
        kind: Some("virtual".into()),
        xdp: features(false, false),
        upper,
        ..nic(index)
    }
}

fn veth(index: u32, takes_redirects: bool) -> Link {
    Link { kind: Some("veth".into()), xdp: features(true, takes_redirects), ..nic(index) }
}

fn member(link: Link, controller: u32, is_active: bool) -> Link {
    Link { membership: Some(Membership { controller, is_active }), ..link }
}

fn shaped(link: Link) -> Link {
    Link { tc: TrafficControl { shaper: Some("htb".into()), ..TrafficControl::default() }, ..link }
}

fn vlan(index: u32, parent: u32, id: u16) -> Link {
    upper(index, Upper::Vlan { parent, id, is_plain: true })
}

fn bridge(index: u32) -> Link {
    upper(index, Upper::Bridge { filters_vlans: false, is_plain: true })
}

fn with_plan<T>(
    mode: DatapathMode,
    links: &[Link],
    setbacks: &[(u32, Setback)],
    judge: impl FnOnce(&Plan) -> T,
) -> T {
    let link = |index| links.iter().find(|link| link.index == index).unwrap();
    let setbacks: HashMap<_, _> =
        setbacks.iter().map(|(index, setback)| (*index, vec![setback.clone()])).collect();
    let interfaces = [(link(WAN), Direction::INBOUND), (link(LAN), Direction::OUTBOUND)];
    judge(&Plan::new(Choice { mode, links, setbacks: &setbacks }, &interfaces))
}

/// The devices and the tags by which the LAN's frames enter XDP.
fn lan_entries(plan: &Plan) -> Vec<(u32, u16)> {
    let entries = plan.entries().into_iter().filter(|(key, entry)| key.is_xdp == 1 && entry.interface == LAN);
    entries.map(|(key, _)| (key.device, key.vlan)).collect()
}

fn way_to_wan(plan: &Plan, running: &[u32]) -> Way {
    plan.exits(&running.iter().copied().collect(), &[])[0].1.way
}

#[test]
fn auto_attaches_only_where_a_redirect_arrives_and_nothing_is_passed_by() {
    let stripping = Link { offloads: Offloads { strips_vlans: true, ..Offloads::default() }, ..nic(PORT) };
    let stacked = vec![vlan(LAN, 4, 7), vlan(4, PORT, 8), nic(PORT)];
    for (case, wan, lan, expected) in [
        ("both ready", nic(WAN), vec![nic(LAN)], None),
        (
            "hardware before its own program",
            Link { xdp: features(true, false), ..nic(WAN) },
            vec![nic(LAN)],
            None,
        ),
        ("plain veth", veth(WAN, false), vec![nic(LAN)], Some("neither GRO nor XDP")),
        (
            "Wi-Fi exit",
            Link { xdp: features(false, false), ..nic(WAN) },
            vec![nic(LAN)],
            Some("does not take"),
        ),
        ("PPP exit", Link { mac: None, ..nic(WAN) }, vec![nic(LAN)], Some("no Ethernet header")),
        ("shaper", shaped(nic(WAN)), vec![nic(LAN)], Some("bypass htb")),
        (
            "shaper under a VLAN",
            vlan(WAN, PORT, 7),
            vec![nic(LAN), shaped(nic(PORT))],
            Some("bypass htb on eth3"),
        ),
        ("old kernel", nic(WAN), vec![Link { xdp: None, ..nic(LAN) }], Some("6.3")),
        ("bridge", nic(WAN), vec![bridge(LAN), member(nic(PORT), LAN, true)], None),
        ("empty bridge", nic(WAN), vec![bridge(LAN)], Some("no port")),
        ("container", nic(WAN), vec![bridge(LAN), member(veth(PORT, false), LAN, true)], Some("guest")),
        ("VLAN", nic(WAN), vec![vlan(LAN, PORT, 7), nic(PORT)], None),
        ("stripped tags", nic(WAN), vec![vlan(LAN, PORT, 7), stripping], Some("rxvlan off")),
        ("two tags", nic(WAN), stacked, Some("two tags")),
        (
            "balance-alb",
            nic(WAN),
            vec![upper(LAN, Upper::Bond { sends_xdp: false }), member(nic(PORT), LAN, true)],
            Some("mode"),
        ),
    ] {
        match (with_plan(Auto, &[vec![wan], lan].concat(), &[], |plan| plan.sides[1].objection()), expected) {
            (Some(reason), Some(part)) => assert!(reason.contains(part), "{case}: {reason}"),
            (reason, expected) => assert_eq!(reason.as_deref(), expected, "{case}"),
        }
    }
}

#[test]
fn hardware_is_a_target_only_while_it_runs_our_program() {
    for (mode, wan) in [(Auto, nic(WAN)), (Xdp, Link { xdp: None, ..veth(WAN, true) })] {
        with_plan(mode, &[wan, nic(LAN)], &[], |plan| {
            assert_eq!([way_to_wan(plan, &[LAN]).target, way_to_wan(plan, &[LAN, WAN]).target], [0, WAN]);
            assert!(way_to_wan(plan, &[WAN]).has(Way::WATCHED) && way_to_wan(plan, &[]).has(Way::BY_TC));
        });
    }
    // The WAN can send nothing in XDP, and needs the program all the same to be sent to.
    with_plan(Auto, &[nic(WAN), shaped(nic(LAN))], &[], |plan| {
        assert!(plan.sides[0].objection().is_some());
        assert_eq!(plan.xdp_devices(), BTreeSet::from([WAN, LAN]));
    });
}

#[test]
fn a_target_with_few_channels_keeps_its_limit_and_one_that_refuses_is_left_to_tc() {
    let limited = Link { offloads: Offloads { redirect_cpus: Some(4), ..Offloads::default() }, ..nic(WAN) };
    let links = [limited, nic(LAN)];
    assert_eq!(with_plan(Auto, &links, &[], |plan| way_to_wan(plan, &[WAN]).cpus), 4);
    assert_eq!(
        with_plan(Xdp, &links, &[(WAN, Setback::Refusing)], |plan| way_to_wan(plan, &[WAN]).target),
        0
    );
    assert!(!Setback::Refusing.holds_for(&Link { up: false, ..nic(WAN) }));
}

#[test]
fn a_driver_that_refused_xdp_is_asked_again_once_lro_is_off_or_the_mtu_is_another() {
    let with_lro = Link { offloads: Offloads { has_lro: true, ..Offloads::default() }, ..nic(WAN) };
    let refused = Setback::Refused { mtu: 0, has_lro: true, cause: "LRO".into() };
    assert!(refused.holds_for(&with_lro));
    assert!(!refused.holds_for(&nic(WAN)) && !refused.holds_for(&Link { mtu: 9000, ..with_lro.clone() }));
    assert!(with_plan(Auto, &[with_lro, nic(LAN)], &[(WAN, refused)], |plan| plan.xdp_devices().is_empty()));
}

#[test]
fn a_frame_without_a_tag_is_not_trusted_where_tags_are_stripped_and_expected() {
    let stripping = Link { offloads: Offloads { strips_vlans: true, ..Offloads::default() }, ..nic(LAN) };
    assert_eq!(with_plan(Xdp, &[nic(WAN), stripping.clone()], &[], lan_entries), [(LAN, 0)]);
    assert_eq!(with_plan(Xdp, &[nic(WAN), stripping, vlan(PORT, LAN, 7)], &[], lan_entries), []);
}

#[test]
fn a_bridge_that_filters_vlans_decides_each_port_and_its_tag() {
    let vlans = |id, is_access, is_forwarding| {
        vec![BridgeVlans { ids: id..=id, is_pvid: is_access, is_untagged: is_access, is_forwarding }]
    };
    let port = |index, bridge_vlans, is_active| Link { bridge_vlans, ..member(nic(index), 9, is_active) };
    let links = [
        nic(WAN),
        vlan(LAN, 9, 10),
        Link {
            bridge_vlans: vlans(10, false, true),
            ..upper(9, Upper::Bridge { filters_vlans: true, is_plain: true })
        },
        port(3, vlans(10, true, true), true),
        port(4, vlans(10, false, true), true),
        port(5, vlans(20, true, true), true),
        port(6, vlans(10, true, true), false),
        port(7, vlans(10, true, false), true),
    ];
    with_plan(Auto, &links, &[], |plan| {
        assert_eq!(lan_entries(plan), [(3, 0), (4, 10)]);
        assert!(plan.entries().iter().all(|(key, entry)| entry.has(Entry::FOLLOWED) == (key.device > LAN)));
        let hosts = [(3, 10), (4, 10), (4, 20), (5, 20), (6, 10)].map(|(port, vlan)| FdbEntry {
            port,
            vlan,
            mac: [port as u8; 6],
        });
        let exits = plan.exits(&(1..9).collect(), &hosts);
        let ways =
            Vec::from_iter(exits[1..].iter().map(|(key, exit)| (key.mac[0], exit.way.target, exit.way.vlan)));
        assert_eq!(ways, [(0, 0, 0), (3, 3, 0), (4, 4, 10), (6, 0, 0)]);
    });
}

#[test]
fn a_bond_takes_frames_in_by_its_active_members_and_is_a_target_only_if_all_are() {
    let bond = Link { xdp: features(true, true), ..upper(LAN, Upper::Bond { sends_xdp: true }) };
    with_plan(Auto, &[nic(WAN), bond, member(nic(3), LAN, true), member(nic(4), LAN, false)], &[], |plan| {
        assert_eq!(lan_entries(plan), [(3, 0)]);
        let target = |running: &[u32]| plan.exits(&running.iter().copied().collect(), &[])[1].1.way.target;
        assert_eq!([target(&[3, 4]), target(&[3])], [LAN, 0]);
    });
}
