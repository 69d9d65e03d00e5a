//! The programs of the embedded object, loaded over the pinned maps.

use std::num::NonZero;
use std::panic::resume_unwind;
use std::sync::{Mutex, PoisonError};
use std::{iter, thread};

use anyhow::{Context, Result};
use aya::programs::{Program, ProgramError, ProgramFd, ProgramType, RawTracePoint, SchedClassifier, Xdp};
use aya::sys::{BpfHelper, is_helper_supported};
use aya::{Ebpf, EbpfLoader};
use gateway_common::control;
use gateway_common::nat64::HELD_FRAGMENTS;
use gateway_common::resize::Successor;
use gateway_common::settings::Features;
use gateway_common::sizes::sizes;
use gateway_common::slots::homes_in;

use super::object::{OBJECT, without_lines};
use super::pins::Pins;
use super::placement::{Phase, Placement};
use super::{capture, paths, sizing, trace, unlink};
use crate::config::{Config, DatapathMode};
use crate::host::tc::Parent;

/// The fast path in XDP.
pub const XDP_ROUTINE: &str = "portgate_xdp";
/// The programs that count refused redirects, each with its tracepoint.
const TRACEPOINTS: [(&str, &str); 2] =
    [("portgate_sent", "xdp_devmap_xmit"), ("portgate_failed", "xdp_redirect_err")];

/// A place where a program sees packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hook {
    WanEgress,
    WanIngress,
    LanEgress,
    LanIngress,
    /// The fast path on the TC ingress of any interface.
    Fast,
    /// The dispatcher, which hands a device's packets to [`XDP_ROUTINE`].
    Xdp,
    /// A filter of a cake qdisc.
    Cake,
    /// The far end of the [detour](crate::host::detour).
    Detour,
}

impl Hook {
    pub const ALL: [Self; 8] = [
        Self::WanEgress,
        Self::WanIngress,
        Self::LanEgress,
        Self::LanIngress,
        Self::Fast,
        Self::Xdp,
        Self::Cake,
        Self::Detour,
    ];

    pub fn program(self) -> &'static str {
        match self {
            Self::WanEgress => "portgate_egress",
            Self::WanIngress => "portgate_ingress",
            Self::LanEgress => "portgate_deliver",
            Self::LanIngress => "portgate_accept",
            Self::Fast => "portgate_fast",
            Self::Xdp => "portgate_dispatch",
            Self::Cake => "portgate_cake",
            Self::Detour => "portgate_detour",
        }
    }

    /// `None` for the fast path, which leaves its packets to the slow one while it waits to be replaced.
    pub fn successor(self) -> Option<Successor> {
        match self {
            Self::WanEgress => Some(Successor::WanEgress),
            Self::WanIngress => Some(Successor::WanIngress),
            Self::LanEgress => Some(Successor::LanEgress),
            Self::LanIngress => Some(Successor::LanIngress),
            Self::Detour => Some(Successor::Detour),
            Self::Fast | Self::Xdp | Self::Cake => None,
        }
    }

    /// Which of an interface's two TC hooks it is, if either.
    pub fn side(self) -> Option<Parent> {
        match self {
            Self::WanEgress | Self::LanEgress => Some(Parent::EGRESS),
            Self::WanIngress | Self::LanIngress | Self::Fast | Self::Detour => Some(Parent::INGRESS),
            Self::Xdp | Self::Cake => None,
        }
    }
}

pub fn name_of(program: control::Program) -> &'static str {
    match program {
        control::Program::Nat44 => "portgate_control",
        control::Program::Peer => "portgate_peer",
        control::Program::Firewall6 => "portgate_pinholes",
    }
}

pub struct Programs {
    object: Ebpf,
    _trace: Option<trace::Reader>,
    /// Whether the tracepoints are attached; `None` until that has been tried.
    watches_redirects: Option<bool>,
}

impl Programs {
    /// Loads the programs, over the pinned maps. Those that are missing are made.
    pub fn load(pins: &Pins, config: &Config, features: Features, phase: Phase) -> Result<Self> {
        let placement = Placement::of(pins, phase, sizing::capacities(config, features))?;
        let passed_flows = homes_in(placement.capacities["passage_slots"]);
        let sizes =
            sizes(placement.homes, placement.former_homes, passed_flows, sizing::geometry(&config.nat));
        let maps = &pins.maps();
        let mut loader = EbpfLoader::new();
        for (name, entries) in &placement.capacities {
            loader.map_max_entries(name, *entries);
        }
        for (name, path) in &placement.paths {
            loader.map_pin_path(name, path.as_path());
        }
        let captured = capture::maps(pins)?;
        for (name, entries, path) in &captured {
            loader.map_max_entries(name, *entries).map_pin_path(name, path.as_path());
        }
        // The trace names hosts by a table that is not whole while entries move.
        let traces = trace::is_wanted() && phase != Phase::Moving;
        let switches = features
            .with(Features::TRACE, traces)
            .with(Features::CAPTURE, !captured.is_empty())
            .with(Features::XFRM, knows_ipsec())
            .with(Features::GATE, phase == Phase::Gated)
            .with(Features::FORMER, phase == Phase::Moving);
        // The programs read no kernel structure, so the kernel's own BTF is of no use.
        loader
            .btf(None)
            .override_global("FEATURES", &switches.0, true)
            .override_global("SIZES", &sizes, true)
            .map_max_entries(trace::RING, trace::ring_bytes())
            .map_max_entries("held", if features.any(Features::RFC7915) { HELD_FRAGMENTS } else { 1 })
            .default_map_pin_directory(maps);
        // The verifier takes most of a start's time, so it is spared the programs that cannot run.
        let mode = paths::mode(config);
        let uses_xdp = matches!(mode, DatapathMode::Auto | DatapathMode::Xdp);
        let is_used = |name: &str| match Hook::ALL.into_iter().find(|hook| hook.program() == name) {
            Some(Hook::Fast | Hook::Cake) => mode != DatapathMode::Tc,
            Some(Hook::Xdp) => uses_xdp,
            Some(Hook::Detour) => features.any(Features::DETOUR),
            _ if name == XDP_ROUTINE => uses_xdp,
            _ if name == name_of(control::Program::Peer) => false,
            _ if name == name_of(control::Program::Firewall6) => features.any(Features::FIREWALL6),
            _ => TRACEPOINTS.iter().all(|(program, _)| *program != name),
        };
        let mut load = |bytes: &[u8]| -> Result<Ebpf> {
            let mut object = loader
                .load(&unlink::without_unused(bytes, switches)?)
                .context("cannot make the kernel's tables: run as root, or lower nat.max_sessions")?;
            verify_all(object.programs_mut().filter(|(name, _)| is_used(name)).collect())?;
            Ok(object)
        };
        let mut object = match load(&without_lines()?) {
            // A second refusal shows the lines of source in the verifier's log.
            Err(error) if error.is::<ProgramError>() => load(OBJECT),
            loaded => loaded,
        }?;
        let trace = traces.then(|| trace::Reader::start(&mut object, maps)).transpose();
        Ok(Self {
            object,
            watches_redirects: None,
            _trace: trace.context("cannot read the data path's trace")?,
        })
    }

    pub fn get(&self, name: &str) -> &Program {
        self.object.program(name).expect("the embedded object has every program")
    }

    /// Loads the program for PEER, unless an earlier request has.
    pub fn load_peer(&mut self) -> Result<()> {
        let name = name_of(control::Program::Peer);
        let program = self.object.program_mut(name).expect("the embedded object has every program");
        if program.fd().is_ok() { Ok(()) } else { verify_all(vec![(name, program)]) }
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

    pub fn xdp_routine(&self) -> Result<&ProgramFd> {
        Ok(self.get(XDP_ROUTINE).fd()?)
    }

    /// Has refused redirects counted for as long as this value lives, and says whether the kernel can do that.
    pub fn watch_redirects(&mut self) -> bool {
        let object = &mut self.object;
        let attach = |(name, tracepoint): (&str, &str)| -> Result<()> {
            let program: &mut RawTracePoint =
                object.program_mut(name).context("no such program")?.try_into()?;
            program.load()?;
            Ok(program.attach(tracepoint).map(drop)?)
        };
        *self.watches_redirects.get_or_insert_with(|| {
            let attached = TRACEPOINTS.into_iter().try_for_each(attach);
            attached
                .inspect_err(|error| {
                    tracing::warn!("redirects that a driver refuses will go unnoticed: {error:#}")
                })
                .is_ok()
        })
    }
}

/// Whether the kernel was built with IPsec's framework.
fn knows_ipsec() -> bool {
    is_helper_supported(ProgramType::SchedClassifier, BpfHelper::BPF_FUNC_skb_get_xfrm_state).unwrap_or(false)
}

/// Has the kernel verify the programs on as many CPUs as there are.
fn verify_all(programs: Vec<(&str, &mut Program)>) -> Result<()> {
    let workers = thread::available_parallelism().map_or(1, NonZero::get).min(programs.len());
    let waiting = Mutex::new(programs);
    let take = || waiting.lock().unwrap_or_else(PoisonError::into_inner).pop();
    let work = || {
        iter::from_fn(take).try_for_each(|(name, program)| {
            match program {
                Program::Xdp(program) => program.load(),
                other => <&mut SchedClassifier>::try_from(other).and_then(SchedClassifier::load),
            }
            .with_context(|| format!("the kernel refuses the eBPF program {name}"))
        })
    };
    thread::scope(|scope| {
        // If no further thread can be had, this one does all the work.
        let helpers =
            Vec::from_iter((1..workers).flat_map(|_| thread::Builder::new().spawn_scoped(scope, work)));
        let own = work();
        helpers
            .into_iter()
            .map(|it| it.join().unwrap_or_else(|panic| resume_unwind(panic)))
            .fold(own, Result::and)
    })
}
