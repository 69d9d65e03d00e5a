//! Which measures a run takes, and what becomes of one when a foreign NAT fails in it.

use clap::ValueEnum;
use gateway::lab::ConfigError;

use crate::contender::{Blame, Contender};
use crate::frames::{self, Protocol};
use crate::measures;
use crate::options::{Measure, Options};
use crate::report::Report;
use crate::rig::Rig;
use crate::roster::Roster;
use crate::testbed::Plan;

pub struct Agenda(Vec<Measure>);

impl Agenda {
    pub fn new(options: &Options, roster: &Roster) -> Result<Self, ConfigError> {
        let (all, nats) = (Measure::value_variants().iter().copied(), roster.present());
        let is_chosen = |measure: &Measure| match (&options.only[..], &options.nics) {
            ([], Some(_)) => *measure == Measure::Nics,
            ([], None) if !nats.is_empty() => nats.iter().any(|nat| measure.takes(nat)),
            ([], None) if !options.kind.is_empty() => options.kind.iter().any(|&kind| measure.admits(kind)),
            ([], None) => *measure != Measure::Nics,
            (only, _) => only.contains(measure),
        };
        let chosen = Vec::from_iter(all.clone().filter(is_chosen));
        if let Some(nat) = nats.iter().find(|nat| !chosen.iter().any(|measure| measure.takes(nat))) {
            let fitting = Vec::from_iter(all.filter(|it| it.takes(nat)).map(|it| it.to_string())).join(", ");
            let obstacle = chosen.iter().filter(|it| it.admits(nat.kind)).find_map(|it| it.obstacle(nat));
            let why = obstacle.map(|it| format!(", whose file has {it}")).unwrap_or_default();
            return Err(ConfigError(format!(
                "no measure of --only takes {}{why}: choose among {fitting}",
                nat.name
            )));
        }
        if options.nics.is_some() && options.kind.len() > 1 {
            return Err(ConfigError("the NICs lead to one gateway: name one --kind".into()));
        }
        Ok(Self(chosen))
    }

    pub fn run(&self, rig: &Rig, report: &mut Report) {
        qualify(rig, report);
        for (number, &measure) in self.0.iter().enumerate() {
            rig.announce(format!("{}/{} {measure}", number + 1, self.0.len()));
            rig.roster.readmit();
            let mut failures = Vec::new();
            report.run(measure, || {
                loop {
                    let outcome = measures::run(measure, rig);
                    let Err(error) = &outcome else { return outcome };
                    let Some(&Blame { contender: Contender::Foreign(nat), .. }) = error.downcast_ref() else {
                        return outcome;
                    };
                    rig.announce(format!("{}/{} {measure}, without {}", number + 1, self.0.len(), nat.name));
                    rig.roster.exclude(nat);
                    failures.push((format!("{measure}, {}", nat.name), Blame::reason(error)));
                }
            });
            failures.into_iter().for_each(|(name, why)| report.fail(name, why));
        }
    }
}

/// Tries each foreign NAT with a few flows. One that fails is reported at once, and no measure waits for it.
fn qualify(rig: &Rig, report: &mut Report) {
    for nat in rig.roster.present() {
        let flows = frames::flows(Protocol::Udp, rig.flows.min(100), rig.flows);
        let plan = Plan { may_slow_down: true, ..Plan::new(Contender::Foreign(nat), nat.kind.layout()) };
        if let Err(error) = plan.establish(rig, flows) {
            rig.warn(&format!("{error:#}"));
            rig.roster.dismiss(nat);
            report.fail(&nat.name, Blame::reason(&error));
        }
    }
}
