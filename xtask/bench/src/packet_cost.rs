//! What an established flow's packet costs in each contender.

use std::io::{IsTerminal, stderr};
use std::time::Duration;

use anyhow::{Context, Result};
use serde::Serialize;

use crate::contender::Contender;
use crate::statistics::Spread;
use crate::testbed::{Tally, Testbed};
use crate::{Options, load, machine};

/// Lets a link's deferred polls run out, so that the next contender does not pay for them.
const PAUSE: Duration = Duration::from_millis(10);

#[derive(Serialize)]
pub struct PacketCost {
    pub flows: u16,
    pub rounds: u16,
    pub frame_bytes: usize,
    /// To each contender, in the timed rounds.
    pub sent: u64,
    pub contenders: Vec<Row>,
}

#[derive(Serialize)]
pub struct Row {
    pub name: Contender,
    #[serde(flatten)]
    pub cost: Cost,
    #[serde(flatten)]
    pub tally: Tally,
}

#[derive(Serialize)]
pub struct Cost {
    pub gross_ns: Spread,
    /// Above the baseline of the same round.
    pub net_ns: Spread,
    pub gross_times_nftables: Option<f64>,
    pub net_times_nftables: Option<f64>,
}

pub fn measure(options: &Options) -> Result<PacketCost> {
    let build =
        |contender| Testbed::new(contender, options).with_context(|| format!("cannot set up {contender}"));
    let testbeds: Vec<_> = Contender::ALL.into_iter().map(build).collect::<Result<_>>()?;
    // Only now, or the daemons would inherit the core.
    machine::pin_to_one_core()?;
    let warm_up = |testbed: &Testbed| testbed.round().and_then(|_| testbed.tally());
    let tallies: Vec<_> = testbeds.iter().map(warm_up).collect::<Result<_>>()?;
    let samples = interleave(&testbeds, options.rounds.into())?;
    let sent = u64::from(options.flows) * u64::from(options.rounds);
    let (baseline, nftables) = (&samples[Contender::Drop as usize], &samples[Contender::Nftables as usize]);
    let rows = testbeds.iter().zip(tallies).zip(&samples).map(|((testbed, before), gross)| {
        let name = testbed.contender;
        let tally = testbed.verify(before, sent).with_context(|| format!("the figure for {name} is void"))?;
        Ok(Row { name, cost: Cost::new(gross, baseline, nftables), tally })
    });
    let contenders = rows.collect::<Result<_>>()?;
    Ok(PacketCost {
        flows: options.flows,
        rounds: options.rounds,
        frame_bytes: load::FRAME_BYTES,
        sent,
        contenders,
    })
}

/// Each testbed's nanoseconds a packet, round by round. They take turns at going first.
fn interleave(testbeds: &[Testbed], rounds: usize) -> Result<Vec<Vec<f64>>> {
    let mut samples = vec![Vec::with_capacity(rounds); testbeds.len()];
    for round in 0..rounds {
        if stderr().is_terminal() {
            eprint!("round {} of {rounds}{}", round + 1, if round + 1 == rounds { '\n' } else { '\r' });
        }
        for index in (0..testbeds.len()).map(|turn| (round + turn) % testbeds.len()) {
            std::thread::sleep(PAUSE);
            let testbed = &testbeds[index];
            samples[index].push(testbed.round().with_context(|| format!("{} failed", testbed.contender))?);
        }
    }
    Ok(samples)
}

impl Cost {
    /// Each argument holds one sample for each round.
    fn new(gross: &[f64], baseline: &[f64], nftables: &[f64]) -> Self {
        let net =
            |gross: &[f64]| Spread::of(gross.iter().zip(baseline).map(|(gross, baseline)| gross - baseline));
        let (gross_ns, net_ns) = (Spread::of(gross.iter().copied()), net(gross));
        Self {
            gross_ns,
            net_ns,
            gross_times_nftables: gross_ns.times_cheaper_than(Spread::of(nftables.iter().copied())),
            net_times_nftables: net_ns.times_cheaper_than(net(nftables)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn net_cost_is_taken_round_by_round() {
        // The medians differ by 300, but in two rounds of three the difference is 500.
        let baseline = [1000.0, 2000.0, 3000.0];
        let cost = Cost::new(&[1500.0, 2300.0, 3500.0], &baseline, &[3000.0, 4600.0, 5000.0]);
        assert_eq!((cost.gross_ns.median, cost.net_ns.median), (2300.0, 500.0));
        assert_eq!((cost.gross_times_nftables, cost.net_times_nftables), (Some(2.0), Some(4.0)));
    }

    #[test]
    fn a_cost_lost_in_the_noise_has_no_ratio() {
        assert_eq!(Cost::new(&[990.0], &[1000.0], &[3000.0]).net_times_nftables, None);
    }
}
