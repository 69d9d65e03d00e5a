//! Pins and attachments, with real packets on real interfaces.

use std::fs;
use std::os::fd::AsFd;
use std::path::Path;
use std::time::Duration;

use gateway_common::settings::Layout;

use super::rig::*;
use crate::config::{Config, DatapathMode};
use crate::datapath::links::TcApi;
use crate::datapath::programs::{Hook, XDP_ROUTINE};
use crate::datapath::sys::Table;
use crate::datapath::{Datapath, detach};
use crate::host::kernel;
use crate::host::tc::{Filters, Parent, Place};
use crate::lab::Offload;

impl Site {
    /// Whether a datagram from the gateway's LAN address leaves the WAN with the external one.
    fn translates(&self) -> bool {
        self.outside.add_address("wan", "203.0.113.9/24").ok();
        let receiver = self.outside.udp(([203, 0, 113, 9], 0)).unwrap();
        receiver.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
        self.gateway.udp(lan(1, 0)).unwrap().send_to(b"?", receiver.local_addr().unwrap()).unwrap();
        receiver.recv_from(&mut [0; 1]).unwrap().1.ip() == EXTERNAL
    }

    /// What is attached to the interfaces. bpftool may be too old to list TCX links.
    fn attached(&self) -> Vec<String> {
        let listing = self.gateway.output("bpftool", &["net", "show"]).unwrap();
        let ours = |line: &&str| line.contains("clsact") || line.contains("driver");
        listing.lines().filter(ours).map(String::from).collect()
    }

    fn refusal(&self, config: &Config) -> String {
        format!("{:#}", Datapath::open(config, &self.network()).err().expect("the start is refused"))
    }
}

fn hooks(datapath: &Datapath) -> Vec<String> {
    datapath.report().unwrap().interfaces.iter().map(|interface| interface.hook.to_string()).collect()
}

#[test]
fn the_data_path_outlives_the_daemon_until_it_is_detached() {
    for (api, listed) in [(TcApi::of(&kernel::release()).unwrap(), None), (TcApi::Clsact, Some(8))] {
        let (site, config) = (Site::enter(), config());
        drop(Datapath::open_with(&config, &site.network(), api).unwrap());
        assert!(site.translates(), "{api:?}");
        let first = site.attached();
        assert!(listed.is_none_or(|count| first.len() == count), "{first:?}");

        let adopted = Datapath::open_with(&config, &site.network(), api).unwrap();
        assert_eq!(adopted.report().unwrap().sessions, 1);
        let second = site.attached();
        let is_kept = |line: &String| line.contains("driver");
        assert_eq!(first.len(), second.len(), "{second:?}");
        assert!(
            first.iter().all(|old| second.contains(old) == is_kept(old)),
            "only XDP's dispatcher stays: {second:?}"
        );
        assert!(site.translates(), "{api:?}");

        for _ in 0..2 {
            detach(&config.pin_dir).unwrap();
        }
        assert!(!site.translates() && site.attached().is_empty() && !config.pin_dir.exists(), "{api:?}");
    }
}

#[test]
fn a_wan_that_comes_back_is_attached_again() {
    for api in [TcApi::of(&kernel::release()).unwrap(), TcApi::Clsact] {
        let site = Site::enter();
        let mut datapath = Datapath::open_with(&config(), &site.network(), api).unwrap();
        site.gateway.delete_link("wan").unwrap();
        datapath.follow(&site.network()).unwrap();
        assert_eq!(fs::read_dir("/sys/fs/bpf/portgate/links").unwrap().count(), 3, "the LAN's TC hooks");
        site.add_wan();
        datapath.follow(&site.network()).unwrap();
        assert!(site.translates(), "{api:?}");
    }
}

#[test]
fn auto_follows_what_the_devices_can_do() {
    let mut rig = Rig::new(&config());
    assert_eq!(hooks(&rig.datapath), ["xdp", "xdp"]);
    rig.send(super::packets::Kind::Udp, HOST, PEER).translated();
    rig.site.outside.set_offload("wan", Offload::Gro, false).unwrap();
    rig.follow();
    assert_eq!(hooks(&rig.datapath), ["xdp", "tc"]);
    assert_eq!(rig.site.attached().iter().filter(|line| line.contains("driver")).count(), 1);
    let frame = super::packets::Kind::Udp.between(HOST, PEER).frame();
    assert_eq!(rig.run_xdp(Entry::Lan, &frame), None, "the WAN is no target any more");
    assert!(rig.run_tc_fast(Entry::Lan, &frame).is_some());
}

/// An earlier release put its filters at priority 28775.
#[test]
fn a_filter_at_a_late_priority_stays_until_another_gets_in_front_of_it() {
    let (site, config) = (Site::enter(), config());
    let mut datapath = Datapath::open_with(&config, &site.network(), TcApi::Clsact).unwrap();
    let filters = Filters::of(site.gateway.index("wan").unwrap()).unwrap();
    let priorities = |side| {
        Vec::from_iter(
            filters.under(side).unwrap().iter().filter(|it| it.is_own()).map(|it| it.place.priority),
        )
    };
    for (side, hook) in [(Parent::INGRESS, Hook::WanIngress), (Parent::EGRESS, Hook::WanEgress)] {
        let own = filters.under(side).unwrap().into_iter().find(|it| it.runs(hook.program())).unwrap();
        let program = datapath.programs.get(hook.program()).fd().unwrap().as_fd();
        filters.put(Place { priority: 28_775, handle: 1, ..own.place }, hook.program(), program).unwrap();
        filters.remove(own.place).unwrap();
    }
    datapath.follow(&site.network()).unwrap();
    assert_eq!([Parent::INGRESS, Parent::EGRESS].map(priorities), [vec![1, 28_775], vec![28_775]]);

    for side in ["ingress", "egress"] {
        let filter = format!("filter add dev wan {side} prio 10 protocol all u32 match u32 0 0 flowid 1:1");
        site.gateway.output("tc", &Vec::from_iter(filter.split(' '))).unwrap();
    }
    assert!(!site.translates(), "the filter hides every packet");
    datapath.follow(&site.network()).unwrap();
    assert_eq!([Parent::INGRESS, Parent::EGRESS].map(priorities), [vec![1, 1], vec![1]]);
    assert!(filters.under(Parent::INGRESS).unwrap()[0].runs(Hook::Fast.program()) && site.translates());
}

#[test]
fn a_failed_start_leaves_nothing() {
    let site = Site::enter();
    site.gateway.add_bridge("bridge", &[]).unwrap();
    let mut insisting = Config::new("wan", &["bridge"]);
    insisting.datapath.mode = DatapathMode::Xdp;
    for (config, expected) in [
        (Config { pin_dir: "/run/pins".into(), ..config() }, "not on a BPF file system"),
        (insisting, "bridge has no port"),
    ] {
        let refusal = site.refusal(&config);
        assert!(refusal.contains(expected), "{refusal}");
        assert!(!site.translates() && site.attached().is_empty() && !config.pin_dir.exists(), "{expected}");
    }
    assert!(TcApi::of("5.15.0").unwrap_err().to_string().contains("needs 6.1"));
    assert_eq!(TcApi::of("6.1.0").unwrap(), TcApi::Clsact);
}

#[test]
fn maps_of_a_later_version_are_left_forwarding() {
    let rig = Rig::new(&config());
    let layout = Table::<u32, Layout>::open(Path::new("/sys/fs/bpf/portgate/maps/layout")).unwrap();
    layout.set(&0, Layout { version: u32::MAX }).unwrap();
    assert!(rig.site.refusal(&config()).contains("later version"));
    assert!(rig.site.translates());
}

#[test]
fn a_missing_bpf_file_system_is_mounted() {
    let site = Site::enter();
    nix::mount::umount("/sys/fs/bpf").unwrap();
    Datapath::open(&config(), &site.network()).unwrap();
    assert!(site.translates());
}

/// Older kernels prune less, and every start waits for the verifier.
#[test]
fn the_programs_stay_far_from_the_verifiers_limit() {
    let rig = Rig::new(&Config { nat64: Some(Default::default()), ..config() });
    for name in Hook::ALL.map(Hook::program).into_iter().chain([XDP_ROUTINE]) {
        let work = rig.datapath.programs.get(name).info().unwrap().verified_instruction_count().unwrap();
        println!("{name}: {work}");
        assert!(work < 250_000, "the verifier walks {work} instructions of {name}, and stops at a million");
    }
}
