//! Latency and packet delay variation under load (RFC 8219 §7.2, §7.3.1).

use anyhow::{Result, ensure};
use gateway::lab::Pinned;

use crate::napi;
use crate::options::FrameSize::{self, Bytes};
use crate::options::Kind;
use crate::pace::Pace;
use crate::report::{Cell, Findings, Table, counted};
use crate::rig::Rig;
use crate::search::Limits;
use crate::sink::TAGS;
use crate::station::Station;
use crate::statistics::{Spread, quantile};

/// One trial, in microseconds.
struct Delays {
    least: f64,
    typical: f64,
    worst: f64,
    /// The share of the tagged frames that arrived.
    arrived: f64,
}

pub fn measure(rig: &Rig) -> Result<Findings> {
    let trials = (rig.rounds * 2).div_ceil(5);
    let mut findings = Findings::new(format!(
        "The one-way delay of up to {TAGS} tagged UDP frames each way, from the sender's system call to the sink, in a \
         stream over {} flows in both directions. {trials} of {} ms, with the cores of `throughput`. Typical is \
         a trial's median, worst its 99.9th percentile, and the variation (PDV) is the worst less the least. At a \
         gateway's own throughput, the wait in its ring dominates. In a lab, a link's poll may be deferred by 60 µs.",
        rig.flows,
        rig.trial.as_millis(),
        trials = counted(trials, "trial")
    ));
    for kind in rig.kinds() {
        let mut stations = Station::all(rig, kind)?;
        let _pinned = Pinned::to(napi::sender_core()?)?;
        for size in FrameSize::fitted(&rig.frame_sizes(&[Bytes(64)]), kind) {
            let found =
                rig.interleave(&mut stations, rig.fewer_rounds(20), |it| it.throughput(rig, kind, size))?;
            let own = Vec::from_iter(found.iter().map(|all| Spread::of(all.iter().map(|it| it.rate)).median));
            let common = vec![own.iter().copied().fold(f64::INFINITY, f64::min) / 2.0; own.len()];
            for (id, load, rates) in [
                ("common", "half the lowest throughput", common),
                ("throughput", "each one's own throughput", own),
            ] {
                let mut loaded = Vec::from_iter(stations.iter_mut().zip(&rates));
                let delays =
                    rig.interleave(&mut loaded, trials, |(it, rate)| trial(rig, it, (kind, size), **rate))?;
                let (id, title) =
                    (format!("{}_{}_{id}", kind.id(), size.id()), format!("{kind}, size {size}, at {load}"));
                let table = Table::new(&id, &title, stations.iter().map(Station::name));
                let mut table = with_delays(table.column("per_second", "Frames a second", rates), &delays);
                if id.ends_with("throughput") {
                    table = table.column(
                        "limit",
                        "Limit",
                        found.iter().map(|all| Cell::Text(Limits(all).to_string())),
                    );
                }
                findings.tables.push(table);
            }
        }
    }
    Ok(findings)
}

fn with_delays(table: Table, delays: &[Vec<Delays>]) -> Table {
    let of =
        |figure: fn(&Delays) -> f64| delays.iter().map(move |trials| Spread::of(trials.iter().map(figure)));
    let arrived =
        |trials: &Vec<Delays>| trials.iter().map(|it| it.arrived).sum::<f64>() / trials.len() as f64;
    table
        .column("typical_us", "Typical µs", of(|it| it.typical))
        .plotted()
        .column("worst_us", "Worst µs", of(|it| it.worst))
        .column("pdv_us", "PDV µs", of(|it| it.worst - it.least))
        .column("arrived", "Arrived", delays.iter().map(|trials| Cell::Share(Some(arrived(trials)))))
}

fn trial(rig: &Rig, station: &mut Station, frames: (Kind, FrameSize), rate: f64) -> Result<Delays> {
    station.load(frames, TAGS, |streams, _| {
        let outcome =
            Pace { rate: Some(rate), count: rig.frames_at(rate), may_overflow: false }.offer(streams)?;
        let (mut delays, mut sent) = (Vec::new(), 0);
        for (stream, departures) in streams.iter().zip(outcome.departures) {
            for (number, departure) in departures.into_iter().enumerate() {
                // A frame that was lost still has its time of an earlier trial.
                let delay = stream.lane.sink.arrival_of(number)?.checked_sub(departure);
                delays.extend(delay.map(|delay| delay.as_secs_f64() * 1e6));
                sent += 1;
            }
        }
        ensure!(!delays.is_empty(), "no tagged frame arrived");
        delays.sort_by(f64::total_cmp);
        let [least, typical, worst] = [0.0, 0.5, 0.999].map(|share| quantile(&delays, share));
        Ok(Delays { least, typical, worst, arrived: delays.len() as f64 / f64::from(sent) })
    })
}
