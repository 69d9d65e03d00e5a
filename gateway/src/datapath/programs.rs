//! The embedded eBPF object: its programs, loaded, and the sizes of its tables.

use std::collections::HashMap;
use std::path::Path;

use anyhow::{Context, Result};
use aya::programs::{Program, SchedClassifier, TcAttachType, Xdp};
use aya::{Ebpf, EbpfLoader};
use aya_obj::maps::PinningType;
use gateway_common::control;
use gateway_common::nat64::HELD_FRAGMENTS;
use gateway_common::settings::Features;

use super::untyped::Shape;
use super::{firewall6, trace, unlink};
use crate::config::{Config, DatapathMode};

pub static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/portgate.o"));

/// Room for every TCP port, UDP port and ICMP identifier of one address. With less, one host could fill the
/// table within its quota.
const FEWEST_MAPPINGS: u32 = 3 << 16;
/// A listing settles every line in one run of a program, for which the daemon waits.
const MOST_FLOW_CACHE_LINES: u32 = 1 << 22;
const FEWEST_ENTRIES: u32 = 4096;
/// The most WAN addresses, and the most interfaces, that the programs are told of.
pub const MAX_SET_LEN: usize = 1024;

/// A place where a program sees packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hook {
    WanEgress,
    WanIngress,
    LanEgress,
    LanIngress,
    LanXdp,
    WanXdp,
    /// The far end of the [detour](crate::host::detour).
    Detour,
}

impl Hook {
    pub const ALL: [Self; 7] = [
        Self::WanEgress,
        Self::WanIngress,
        Self::LanEgress,
        Self::LanIngress,
        Self::LanXdp,
        Self::WanXdp,
        Self::Detour,
    ];

    pub fn program(self) -> &'static str {
        match self {
            Self::WanEgress => "portgate_egress",
            Self::WanIngress => "portgate_ingress",
            Self::LanEgress => "portgate_deliver",
            Self::LanIngress => "portgate_accept",
            Self::LanXdp => "portgate_lan",
            Self::WanXdp => "portgate_wan",
            Self::Detour => "portgate_detour",
        }
    }

    /// `None` for XDP.
    pub fn tc(self) -> Option<TcAttachType> {
        match self {
            Self::WanEgress | Self::LanEgress => Some(TcAttachType::Egress),
            Self::WanIngress | Self::LanIngress | Self::Detour => Some(TcAttachType::Ingress),
            Self::LanXdp | Self::WanXdp => None,
        }
    }
}

pub fn name_of(program: control::Program) -> &'static str {
    match program {
        control::Program::Nat44 => "portgate_control",
        control::Program::Firewall6 => "portgate_pinholes",
    }
}

/// A line of 64 bytes holds two flows, so there is room for half of a full table's.
pub fn flow_cache_lines(max_sessions: u32) -> u32 {
    max_sessions.div_ceil(2).min(MOST_FLOW_CACHE_LINES)
}

/// The maps whose size is not that in the object.
fn capacities(config: &Config, features: Features) -> Vec<(&'static str, u32)> {
    let (max_sessions, pool) =
        (config.nat.max_sessions, config.division().addresses.next_multiple_of(1024).max(1024));
    // Most of a carrier's sessions have a mapping of their own, and explicit mappings come on top.
    let mappings = if config.has_pool() { max_sessions + max_sessions / 4 } else { max_sessions / 2 };
    let mappings = mappings.max(FEWEST_MAPPINGS);
    let mut all = vec![
        // The flow cache.
        ("shortcuts", flow_cache_lines(max_sessions)),
        ("flows", max_sessions.saturating_mul(2)),
        ("mappings", mappings),
        ("primaries", mappings),
        ("contacts", (max_sessions / 8).max(FEWEST_ENTRIES)),
        ("filters", (max_sessions / 64).max(FEWEST_ENTRIES)),
        ("aliases", (max_sessions / 8).max(FEWEST_ENTRIES)),
        ("subscribers", (max_sessions / 16).max(FEWEST_ENTRIES)),
        ("identities", (max_sessions / 8).max(FEWEST_ENTRIES)),
        ("stand_ins", (max_sessions / 8).max(FEWEST_ENTRIES)),
        ("passages", (max_sessions / 8).max(FEWEST_ENTRIES)),
        ("holdings", (max_sessions / 16).max(FEWEST_ENTRIES)),
        ("blocks", (max_sessions / 8).max(FEWEST_ENTRIES)),
        ("pool", pool),
        ("pool_members", pool),
        ("wan_addresses", MAX_SET_LEN as u32),
        ("lans", MAX_SET_LEN as u32),
        ("targets", MAX_SET_LEN as u32),
    ];
    all.extend(firewall6::capacities(max_sessions, features));
    all
}

/// What the programs expect of each pinned map.
pub fn shapes(config: &Config, features: Features) -> Result<Vec<(String, Shape)>> {
    let capacities = HashMap::<_, _>::from_iter(capacities(config, features));
    let maps = aya_obj::Object::parse(OBJECT)?.maps.into_iter();
    let shapes = maps.filter(|(_, map)| map.pinning() == PinningType::ByName).map(|(name, map)| {
        let entries = capacities.get(name.as_str()).copied().unwrap_or(map.max_entries());
        let (key_len, value_len) = (map.key_size() as usize, map.value_size() as usize);
        (name, Shape { kind: map.map_type(), key_len, value_len, entries })
    });
    Ok(shapes.collect())
}

pub struct Programs {
    object: Ebpf,
    _trace: Option<trace::Reader>,
}

impl Programs {
    /// Loads the programs, over the maps pinned in `maps`. Those that are missing are made.
    pub fn load(maps: &Path, config: &Config, features: Features) -> Result<Self> {
        // The programs read no kernel structure, so the kernel's own BTF is of no use.
        let mut loader = EbpfLoader::new();
        for (name, entries) in capacities(config, features) {
            loader.map_max_entries(name, entries);
        }
        let switches = features.with(Features::TRACE, trace::is_wanted());
        let mut object = loader
            .btf(None)
            .override_global("FEATURES", &switches.0, true)
            .map_max_entries(trace::RING, trace::ring_bytes())
            .map_max_entries("held", if features.any(Features::NAT64) { HELD_FRAGMENTS } else { 1 })
            .default_map_pin_directory(maps)
            .load(&unlink::without_unused(OBJECT, switches)?)
            .context("cannot make the kernel's tables: run as root, or lower nat.max_sessions")?;
        // The verifier takes most of a start's time, so it is spared the programs that cannot run.
        let is_used = |name: &str| match Hook::ALL.into_iter().find(|hook| hook.program() == name) {
            Some(Hook::LanXdp | Hook::WanXdp) => config.datapath.mode != DatapathMode::Tc,
            Some(Hook::Detour) => features.any(Features::DETOUR),
            _ => name != name_of(control::Program::Firewall6) || features.any(Features::FIREWALL6),
        };
        for (name, program) in object.programs_mut().filter(|(name, _)| is_used(name)) {
            match program {
                Program::Xdp(program) => program.load(),
                other => <&mut SchedClassifier>::try_from(other).and_then(SchedClassifier::load),
            }
            .with_context(|| format!("the kernel refuses the eBPF program {name}"))?;
        }
        let trace = trace::is_wanted().then(|| trace::Reader::start(&mut object, maps)).transpose();
        Ok(Self { object, _trace: trace.context("cannot read the data path's trace")? })
    }

    pub fn get(&self, name: &str) -> &Program {
        self.object.program(name).expect("the embedded object has every program")
    }

    fn get_mut(&mut self, hook: Hook) -> &mut Program {
        self.object.program_mut(hook.program()).expect("the embedded object has every program")
    }

    pub fn classifier(&mut self, hook: Hook) -> Result<&mut SchedClassifier> {
        Ok(self.get_mut(hook).try_into()?)
    }

    pub fn xdp(&mut self, hook: Hook) -> Result<&mut Xdp> {
        Ok(self.get_mut(hook).try_into()?)
    }
}
