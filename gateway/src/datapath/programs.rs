//! The embedded eBPF object: its programs, loaded, and the sizes of its tables.

use std::collections::HashMap;
use std::io;
use std::path::Path;

use anyhow::{Context, Result};
use aya::programs::{Program, SchedClassifier, TcAttachType, TestRun, TestRunOptions, Xdp};
use aya::{Ebpf, EbpfLoader};
use aya_obj::maps::PinningType;
use gateway_common::Plain;
use gateway_common::control::{COMMAND_OFFSET, Command, Status};
use gateway_common::nat64::HELD_FRAGMENTS;
use gateway_common::settings::Features;

use super::firewall6;
use super::sys::bytes_of;
use super::untyped::Shape;
use crate::config::Config;

static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/portgate.o"));

const CONTROL: &str = "portgate_control";
/// The offset of `ifindex` in `struct __sk_buff`.
const SKB_IFINDEX: usize = 40;

/// Room for every TCP port, UDP port and ICMP identifier of one address. With less, one host could fill the
/// table within its quota.
const FEWEST_MAPPINGS: u32 = 3 << 16;
/// A listing reads them all in one run of a program, for which the daemon waits.
const MOST_SHORTCUT_LINES: u32 = 1 << 22;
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

/// A line of 64 bytes holds two flows, so there is room for half of a full table's.
pub fn shortcut_lines(max_sessions: u32) -> u32 {
    max_sessions.div_ceil(2).min(MOST_SHORTCUT_LINES)
}

/// The maps whose size is not that in the object.
fn capacities(config: &Config, features: Features) -> Vec<(&'static str, u32)> {
    let (max_sessions, pool) =
        (config.nat.max_sessions, config.division().addresses.next_multiple_of(1024).max(1024));
    // Most of a carrier's sessions have a mapping of their own, and explicit mappings come on top.
    let mappings = if config.has_pool() { max_sessions + max_sessions / 4 } else { max_sessions / 2 };
    let mappings = mappings.max(FEWEST_MAPPINGS);
    let mut all = vec![
        ("shortcuts", shortcut_lines(max_sessions)),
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

pub struct Programs(Ebpf);

impl Programs {
    /// Loads the programs, over the maps pinned in `maps`. Those that are missing are made.
    pub fn load(maps: &Path, config: &Config, features: Features) -> Result<Self> {
        // The programs read no kernel structure, so the kernel's own BTF is of no use.
        let mut loader = EbpfLoader::new();
        for (name, entries) in capacities(config, features) {
            loader.map_max_entries(name, entries);
        }
        let mut object = loader
            .btf(None)
            .override_global("FEATURES", &features.0, true)
            .map_max_entries("held", if features.any(Features::NAT64) { HELD_FRAGMENTS } else { 1 })
            .default_map_pin_directory(maps)
            .load(OBJECT)
            .context("cannot make the kernel's tables: run as root, or lower nat.max_sessions")?;
        let is_used = |name: &str| match name {
            firewall6::CONTROL => features.any(Features::FIREWALL6),
            _ => name != Hook::Detour.program() || features.any(Features::DETOUR),
        };
        for (name, program) in object.programs_mut().filter(|(name, _)| is_used(name)) {
            match program {
                Program::Xdp(program) => program.load(),
                other => <&mut SchedClassifier>::try_from(other).and_then(SchedClassifier::load),
            }
            .with_context(|| format!("the kernel refuses the eBPF program {name}"))?;
        }
        Ok(Self(object))
    }

    pub fn get(&self, name: &str) -> &Program {
        self.0.program(name).expect("the embedded object has every program")
    }

    fn get_mut(&mut self, hook: Hook) -> &mut Program {
        self.0.program_mut(hook.program()).expect("the embedded object has every program")
    }

    pub fn classifier(&mut self, hook: Hook) -> Result<&mut SchedClassifier> {
        Ok(self.get_mut(hook).try_into()?)
    }

    pub fn xdp(&mut self, hook: Hook) -> Result<&mut Xdp> {
        Ok(self.get_mut(hook).try_into()?)
    }

    /// Has the kernel carry out `command`, which comes back with the answer in it.
    pub fn control(&self, command: &mut Command) -> io::Result<Status> {
        self.control_on(0, command)
    }

    /// The same, as if on the interface with this index, so that the sockets bound to it are seen.
    pub fn control_on(&self, index: u32, command: &mut Command) -> io::Result<Status> {
        self.run(CONTROL, index, command)
    }

    /// Runs a control program.
    pub fn run<T: Plain>(&self, program: &str, index: u32, command: &mut T) -> io::Result<Status> {
        let mut context = [0; SKB_IFINDEX + 4];
        context[SKB_IFINDEX..].copy_from_slice(&index.to_ne_bytes());
        let mut request = vec![0; COMMAND_OFFSET + size_of::<T>()];
        let mut reply = request.clone();
        request[COMMAND_OFFSET..].copy_from_slice(bytes_of(command));
        let options = TestRunOptions {
            data_in: Some(&request),
            data_out: Some(&mut reply),
            ctx_in: Some(&context),
            ..Default::default()
        };
        let result = <&SchedClassifier>::try_from(self.get(program))
            .and_then(|program| program.test_run(options))
            .map_err(io::Error::other)?;
        bytes_of(command).copy_from_slice(&reply[COMMAND_OFFSET..]);
        match Status(result.return_value) {
            Status::BAD_COMMAND => Err(io::Error::other("the data path did not understand a command")),
            status => Ok(status),
        }
    }
}
