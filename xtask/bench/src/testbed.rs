//! One contender in a lab of its own, with a tester at its ends.

use anyhow::{Context, Result, anyhow, ensure};
use aya::Ebpf;
use gateway::lab::{Lab, Pinned, Process, Script};
use ipnet::Ipv4Net;

use crate::bindings;
use crate::contender::{self, Blame, Contender};
use crate::daemon;
use crate::foreign;
use crate::frames::{self, Direction, Flow, Protocol};
use crate::layout::{Layout, Port};
use crate::load::Sender;
use crate::machine;
use crate::napi;
use crate::opening;
use crate::options::Kind;
use crate::rig::Rig;
use crate::shape::Shape;
use crate::sink::{self, RECORDS, Sink};
use crate::site;
use crate::tayga;
use crate::tester::{Lane, Tester};

/// The share of the packets that must arrive.
const REQUIRED_SHARE: f64 = 0.99;
/// XDP passes a packet up to have a neighbour checked. On a slow machine that is due in every turn, for each of the site's
/// 240 hosts. So this many packets of a turn may miss the named hook, however short the turn is.
const PASSED_UP_IN_A_TURN: u64 = 300;
const ONE_FOR_MANY: &str = "nat.ports_per_subscriber = 64512\nnat.port_sharing = 'never'";

#[derive(Clone)]
pub struct Plan {
    pub name: String,
    pub contender: Contender,
    pub layout: Layout,
    pub shape: Shape,
    /// TOML for portgate.
    pub config: String,
    /// The flows' internal addresses.
    pub hosts: Ipv4Net,
    /// The external addresses that they may leave with.
    pub pool: Ipv4Net,
    /// If set, each link has a queue for each of these cores.
    pub cores: Option<[usize; 2]>,
    /// If set, an lwAFTR has so many [bindings].
    pub bindings: Option<usize>,
    /// Whether the gateway works on its own core, and not on that of the sender.
    pub has_own_core: bool,
    /// Whether the tester slows down its untimed packets for a gateway that loses some.
    pub may_slow_down: bool,
    /// The frames that a sink can record between two readings.
    pub records: usize,
}

impl Plan {
    pub fn new(contender: Contender, layout: Layout) -> Self {
        let (hosts, pool) = layout.addresses();
        Self {
            name: contender.to_string(),
            contender,
            layout,
            shape: Shape::Plain,
            config: String::new(),
            hosts,
            pool: contender.pool().unwrap_or(pool),
            cores: None,
            bindings: None,
            has_own_core: false,
            may_slow_down: false,
            records: RECORDS,
        }
    }

    /// For a table with several kinds, in which only portgate has more than one row.
    pub fn of_kind(contender: Contender, kind: Kind) -> Self {
        let plan = Self::new(contender, kind.layout());
        if contender.hook().is_some() { plan.with(&kind.to_string()) } else { plan }
    }

    /// Each contender that keeps sessions, of each kind in the run.
    pub fn stateful(rig: &Rig) -> impl Iterator<Item = Self> {
        rig.kinds()
            .into_iter()
            .flat_map(|kind| rig.stateful(kind).into_iter().map(move |it| Self::of_kind(it, kind)))
    }

    /// Gives portgate a table of this size, which one host may fill, and has it filter as conntrack does. By default an
    /// answer passes by its mapping alone, and so would not prove that a session is there.
    pub fn for_counting(self, sessions: usize) -> Self {
        let sizes = format!("max_sessions = {sessions}\nsessions_per_subscriber = {sessions}");
        self.config(&format!("[nat]\n{sizes}\nfiltering = 'address-and-port-dependent'"))
    }

    /// For the flows of a [site].
    pub fn site(contender: Contender) -> Self {
        Self { hosts: site::PREFIX, ..Self::new(contender, Layout::Home) }
    }

    /// The counter of the path that must carry the packets. In front of a shaper, `auto` has but one that is fast.
    pub fn hook(&self) -> Option<&'static str> {
        if (self.contender, self.shape) == (Contender::Auto, Shape::Shaped) {
            Contender::TcFast
        } else {
            self.contender
        }
        .hook()
    }

    /// The context for an error while this plan is measured.
    pub fn failed(&self) -> Blame {
        self.contender.blame(format!("{} failed", self.name))
    }

    fn not_set_up(&self) -> Blame {
        self.contender.blame(format!("cannot set up {}", self.name))
    }

    /// Tells this row from another of the same contender.
    pub fn with(self, difference: &str) -> Self {
        Self { name: format!("{}, {difference}", self.name), ..self }
    }

    pub fn config(self, toml: &str) -> Self {
        Self { config: format!("{}\n{toml}", self.config), ..self }
    }

    /// Builds the lab, and establishes the flows.
    pub fn establish(self, rig: &Rig, flows: Vec<Flow>) -> Result<Testbed> {
        let mut testbed = self.start(rig, |_| Ok(()))?;
        testbed.establish(flows)?;
        Ok(testbed)
    }

    /// Builds the lab. `prepare` runs before the sinks begin to drop what reaches the lab's hosts.
    pub fn start(self, rig: &Rig, prepare: impl FnOnce(&Lab) -> Result<()>) -> Result<Testbed> {
        rig.doing(format!("setting up {}", self.name));
        let failure = self.not_set_up();
        self.build(rig, prepare).context(failure)
    }

    fn build(self, rig: &Rig, prepare: impl FnOnce(&Lab) -> Result<()>) -> Result<Testbed> {
        let topology = self.contender.take_over(self.layout.topology(), self.layout.gateways());
        // Unless there is a whole site, one host stands for many, so it may have every port.
        let is_site = self.hosts == site::PREFIX;
        let topology = if is_site { topology } else { topology.config_all(ONE_FOR_MANY) };
        let lab = topology.config_all(&self.config).build(&rig.portgate)?;
        self.shape.apply(lab.host("home"))?;
        if is_site {
            site::add_neighbours(&lab)?;
        }
        if let Some(cores) = self.cores {
            let gateways = self.layout.gateways().iter().flat_map(|&host| [(host, "lan"), (host, "wan")]);
            for (host, interface) in gateways.chain([self.layout.inside().0, self.layout.outside(&lab)?.0]) {
                napi::give_each_a_queue(lab.host(host), interface, cores)?;
            }
        }
        if let Some(count) = self.bindings {
            bindings::install(lab.gateway("carrier"), count)?;
        }
        lab.gateways().iter().try_for_each(daemon::start)?;
        prepare(&lab)?;
        let (mut daemons, mut redirects) = (Vec::new(), Vec::new());
        for host in self.layout.gateways().iter().map(|name| lab.host(name)) {
            self.contender.start(host)?;
            if lab.gateways().is_empty() {
                contender::lengthen_conntrack_timeouts(host)?;
            }
            if self.contender == Contender::Tayga {
                daemons.push(tayga::start(host, self.layout)?);
            }
            for (from, to) in [("lan", "wan"), ("wan", "lan")] {
                if self.contender == Contender::Redirect {
                    redirects.push(sink::redirect(host, from, to)?);
                }
                napi::batch_like_a_nic(host, self.shape.port(from))?;
            }
        }
        let mut scripts = Vec::new();
        if let Contender::Foreign(nat) = self.contender {
            scripts = foreign::start(rig, nat, &lab, self.layout, &self.sender(&lab, Direction::Outbound)?)?;
        }
        if self.has_own_core {
            for interface in ["lan", "wan"] {
                napi::poll_on(lab.host(self.layout.gateways()[0]), interface, machine::quiet_core()?)?;
            }
        }
        let lane = |direction| self.lane(&lab, direction);
        let mut tester = Tester::new(lane(Direction::Outbound)?, lane(Direction::Inbound)?);
        if self.may_slow_down {
            tester.allow_slowing_down();
        }
        let turn = rig.burst() as u64;
        Ok(Testbed {
            plan: self,
            tester,
            turn,
            _redirects: redirects,
            _daemons: daemons,
            _scripts: scripts,
            lab,
        })
    }

    /// The link by which a direction's packets enter the gateways.
    fn entry(&self, direction: Direction) -> Port {
        let gateways = self.layout.gateways();
        direction.order((gateways[0], self.shape.port("lan")), (gateways[gateways.len() - 1], "wan")).0
    }

    pub fn sender(&self, lab: &Lab, direction: Direction) -> Result<Sender> {
        let ((host, interface), carriage) =
            direction.order(self.layout.inside(), self.layout.outside(lab)?).0;
        let (gateway, port) = self.entry(direction);
        Sender::new((lab.host(host), interface), lab.host(gateway).mac(port)?, carriage, direction)
    }

    fn lane(&self, lab: &Lab, direction: Direction) -> Result<Lane> {
        let (far_end, carriage) = direction.order(self.layout.inside(), self.layout.outside(lab)?).1;
        let external = if self.contender.translates() { self.pool } else { self.hosts };
        let (near, _) = direction.order(external, self.hosts);
        let (host, interface) =
            if self.contender == Contender::Drop { self.entry(direction) } else { far_end };
        let sink = Sink::attach((lab.host(host), interface), carriage, direction, near, self.records)?;
        Ok(Lane::new(self.sender(lab, direction)?, sink))
    }
}

pub struct Testbed {
    pub plan: Plan,
    pub tester: Tester,
    /// The packets of one turn.
    turn: u64,
    _redirects: Vec<Ebpf>,
    _daemons: Vec<Process>,
    _scripts: Vec<Script>,
    pub lab: Lab,
}

/// Packets counted along the path.
#[derive(Clone, Copy, serde::Serialize)]
pub struct Tally {
    pub arrived: u64,
    /// By portgate's own count, those translated in the hook that is being measured.
    pub in_hook: Option<u64>,
}

/// The counters at the start of the timed rounds.
pub struct Mark {
    direction: Direction,
    arrived: u64,
    hook: Option<&'static str>,
    in_hook: Vec<u64>,
}

impl Testbed {
    pub fn establish(&mut self, flows: Vec<Flow>) -> Result<()> {
        self.set_up(|tester| tester.establish(flows))
    }

    /// Has the tester take an untimed step, on the sender's core.
    pub fn set_up(&mut self, step: impl FnOnce(&mut Tester) -> Result<()>) -> Result<()> {
        let core = if self.plan.has_own_core { napi::sender_core()? } else { machine::quiet_core()? };
        let _pinned = Pinned::to(core)?;
        step(&mut self.tester).with_context(|| self.plan.not_set_up())
    }

    pub fn mark(&mut self, direction: Direction, hook: Option<&'static str>) -> Result<Mark> {
        let in_hook = hook.map(|hook| translated(&self.lab, hook)).transpose()?.unwrap_or_default();
        Ok(Mark { direction, arrived: self.tester.lane(direction).sink.arrived()?, hook, in_hook })
    }

    /// What was counted since `before`. Fails unless the `sent` packets went the way that they should.
    pub fn verify(&mut self, before: &Mark, sent: u64) -> Result<Tally> {
        let now = self.mark(before.direction, before.hook)?;
        let strays = self.tester.lane(before.direction).sink.strays()?;
        let arrived = now.arrived - before.arrived;
        let in_hook = now.in_hook.iter().zip(&before.in_hook).map(|(now, before)| now - before).min();
        let fault = |what: String| anyhow!(what).context(self.plan.failed());
        ensure!(strays == 0, fault(format!("{strays} packets arrived with the wrong address")));
        ensure!(is_enough(arrived, sent), fault(format!("only {arrived} of {sent} packets arrived")));
        in_hook.map_or(Ok(()), |count| self.check_hook(count, sent))?;
        Ok(Tally { arrived, in_hook })
    }

    fn check_hook(&self, count: u64, sent: u64) -> Result<()> {
        let name = &self.plan.name;
        ensure!(
            is_in_hook(count, sent, self.turn),
            "{name}: only {count} of {sent} packets were translated in that hook"
        );
        Ok(())
    }

    /// All that has been counted so far, in both directions.
    pub fn both_ways(&mut self) -> Result<Tally> {
        let [outbound, inbound] = Direction::BOTH.map(|direction| self.mark(direction, self.plan.hook()));
        let (outbound, inbound) = (outbound?, inbound?);
        Ok(Tally { arrived: outbound.arrived + inbound.arrived, in_hook: outbound.in_hook.first().copied() })
    }

    /// Fails unless what has arrived since `before` took the path that the plan names.
    pub fn verify_hook(&mut self, before: Tally) -> Result<()> {
        let now = self.both_ways()?;
        let Some((in_hook, earlier)) = now.in_hook.zip(before.in_hook) else { return Ok(()) };
        self.check_hook(in_hook - earlier, now.arrived - before.arrived)
    }
}

/// Builds each plan's lab, and establishes the rig's number of flows in it.
pub fn establish_all(
    rig: &Rig,
    plans: impl IntoIterator<Item = Plan>,
    protocol: Protocol,
) -> Result<Vec<Testbed>> {
    opening::establish(rig, plans, &frames::flows(protocol, rig.flows, rig.flows))
}

pub fn is_enough(count: u64, sent: u64) -> bool {
    count as f64 >= sent as f64 * REQUIRED_SHARE
}

fn is_in_hook(count: u64, sent: u64, turn: u64) -> bool {
    sent.saturating_sub(count) * turn <= sent * PASSED_UP_IN_A_TURN
}

/// Each gateway's count of the packets that it has translated in `hook`.
pub fn translated(lab: &Lab, hook: &str) -> Result<Vec<u64>> {
    lab.gateways().iter().map(|gateway| gateway.count(&format!("/packets/{hook}"))).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_checks_of_neighbours_fail_no_short_turn_and_the_wrong_hook_fails_any() {
        for turn in [2000, 10_000] {
            assert!(is_in_hook(2 * (turn - 240), 2 * turn, turn));
            assert!(!is_in_hook(2 * (turn - 301), 2 * turn, turn));
        }
    }
}
