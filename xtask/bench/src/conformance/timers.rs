//! RFC 4787 §4.3: how long a mapping lasts, and what refreshes it.
//!
//! A probe may itself refresh a mapping, so each flow is probed just once. Flows of every age are opened together,
//! and the whole check takes as long as the oldest.

use std::net::UdpSocket;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};

use super::ends::{Ends, local, passes};
use super::sheet::{Finding, Sheet};

const MOST_STEPS: f64 = 25.0;
/// In seconds, as are all the times below.
const SHORTEST_STEP: f64 = 0.5;
/// REQ-5 and REQ-5c.
const REQUIRED: f64 = 120.0;
const RECOMMENDED: f64 = 300.0;
/// A timer of exactly two minutes can be seen running only just before them.
const TOLERANCE: f64 = 0.5;

#[derive(Clone, Copy, PartialEq)]
enum Refresh {
    None,
    Outbound,
    Inbound,
}

/// What became of one flow. The times are those measured, since a busy machine wakes its threads late.
#[derive(Clone, Copy)]
struct Probe {
    refresh: Refresh,
    /// The flow's age when it was sent its refresh, if it had one, and its probe.
    refreshed_at: f64,
    age: f64,
    is_alive: bool,
}

/// The ages between which an idle mapping ends.
#[derive(Clone, Copy)]
struct Timer {
    alive: f64,
    ended: Option<f64>,
}

pub fn check(ends: &Ends, idle: Duration, sheet: &mut Sheet) {
    let rows = [
        "REQ-5: timer of 2 minutes",
        "REQ-5c: timer of 5 minutes",
        "REQ-6: outbound refresh",
        "REQ-6a: inbound refresh",
    ];
    sheet.add(rows, || Ok(findings(&watch(ends, idle.as_secs_f64())?)));
}

fn ages(idle: f64) -> Vec<f64> {
    let steps = (idle / SHORTEST_STEP).floor().clamp(1.0, MOST_STEPS);
    let thresholds = [REQUIRED - TOLERANCE, RECOMMENDED - TOLERANCE].into_iter().filter(|&age| age < idle);
    (1..=steps as u32).map(|step| idle * f64::from(step) / steps).chain(thresholds).collect()
}

fn watch(ends: &Ends, idle: f64) -> Result<Vec<Probe>> {
    let far = &ends.far(0)?;
    thread::scope(|scope| {
        let mut flows = Vec::new();
        for age in ages(idle) {
            for refresh in [Refresh::None, Refresh::Outbound, Refresh::Inbound] {
                flows.push(scope.spawn(open(ends, far, age, refresh)?));
            }
        }
        flows.into_iter().map(|flow| flow.join().map_err(|_| anyhow!("a probe panicked"))?).collect()
    })
}

/// Opens a flow, and returns the work of refreshing it at half of `age` and probing it at `age`.
fn open(ends: &Ends, far: &UdpSocket, age: f64, refresh: Refresh) -> Result<impl FnOnce() -> Result<Probe>> {
    let (near, remote) = (ends.near(0, ends.port())?, ends.named_inside(local(far)?));
    let external = ends.exchange(&near, far)?;
    // The last packet is outbound, which starts the timer of any NAT.
    ends.map(&near, far)?;
    let opened = Instant::now();
    let wait_until = move |age: f64| {
        thread::sleep(Duration::from_secs_f64(age).saturating_sub(opened.elapsed()));
        opened.elapsed().as_secs_f64()
    };
    Ok(move || {
        let refreshed_at = wait_until(age / 2.0);
        // Twice, since nothing confirms it.
        for _ in 0..2 {
            match refresh {
                Refresh::None => 0,
                Refresh::Outbound => near.send_to(b"refresh", remote)?,
                Refresh::Inbound => far.send_to(b"refresh", external)?,
            };
        }
        Ok(Probe { refresh, refreshed_at, age: wait_until(age), is_alive: passes(far, external, &near)? })
    })
}

fn findings(probes: &[Probe]) -> [Finding; 4] {
    let ages = |is_alive| {
        probes
            .iter()
            .filter(move |it| it.refresh == Refresh::None && it.is_alive == is_alive)
            .map(|it| it.age)
    };
    let ended = ages(false).reduce(f64::min);
    let timer = Timer {
        alive: ages(true).filter(|&age| ended.is_none_or(|end| age < end)).fold(0.0, f64::max),
        ended,
    };
    let outbound = timer
        .is_refreshed(Refresh::Outbound, probes)
        .map(|it| Finding::judge(it, "refreshes", "does not refresh"));
    let inbound = timer.is_refreshed(Refresh::Inbound, probes);
    let inbound = inbound.map(|it| Finding::plain(if it { "refreshes" } else { "does not refresh" }));
    let [outbound, inbound] = [outbound, inbound].map(|it| it.unwrap_or_else(Finding::not_seen));
    [timer.judge(REQUIRED), timer.judge(RECOMMENDED), outbound, inbound]
}

impl Timer {
    fn judge(self, least: f64) -> Finding {
        let observed = match self.ended {
            Some(ended) => format!("ends between {} and {} s", seconds(self.alive), seconds(ended)),
            None => format!("still there after {} s", seconds(self.alive)),
        };
        if self.alive >= least - TOLERANCE {
            Finding::met(observed)
        } else if self.ended.is_some_and(|ended| ended < least) {
            Finding::departs(observed)
        } else {
            Finding::not_seen(observed)
        }
    }

    /// A flow tells only if it is older than the timer, and each of its halves younger: a packet that came after
    /// the mapping's end would make a new one, perhaps on the same port.
    fn is_refreshed(self, refresh: Refresh, probes: &[Probe]) -> Result<bool, String> {
        let ended = self.ended.ok_or_else(|| format!("no mapping ended in {} s", seconds(self.alive)))?;
        let tells = |it: &&Probe| {
            let longer_half = it.refreshed_at.max(it.age - it.refreshed_at);
            it.refresh == refresh && it.age > ended + SHORTEST_STEP / 2.0 && longer_half < self.alive
        };
        let telling: Vec<_> = probes.iter().filter(tells).collect();
        // The one in the middle has the widest margins.
        let middle = telling.get(telling.len() / 2).ok_or("--idle is too far from one and a half timers")?;
        Ok(middle.is_alive)
    }
}

fn seconds(time: f64) -> f64 {
    if time < 10.0 { (time * 10.0).round() / 10.0 } else { (time * 2.0).round() / 2.0 }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What a watch finds of a NAT with this timer, which makes a mapping anew on the same port.
    fn found(idle: f64, timer: f64, refreshes: &[Refresh]) -> [String; 4] {
        let probe = |age: f64, refresh| {
            let (age, refreshed_at) = (age + 0.001, age / 2.0);
            let restarts = if refreshed_at < timer {
                refreshes.contains(&refresh)
            } else {
                refresh == Refresh::Outbound
            };
            Probe {
                refresh,
                refreshed_at,
                age,
                is_alive: age - if restarts { refreshed_at } else { 0.0 } < timer,
            }
        };
        let flows =
            |age| [Refresh::None, Refresh::Outbound, Refresh::Inbound].map(|refresh| probe(age, refresh));
        findings(&ages(idle).into_iter().flat_map(flows).collect::<Vec<_>>()).map(|it| it.to_string())
    }

    #[test]
    fn only_what_the_watch_has_seen_is_judged() {
        let outbound = &[Refresh::Outbound][..];
        for (idle, timer, refreshes, starts) in [
            (125.0, 300.0, outbound, ["met: still there after 125 s", "not seen", "not seen", "not seen"]),
            (4.0, 300.0, outbound, ["not seen: still there after 4 s", "not seen", "not seen", "not seen"]),
            (125.0, 120.0, outbound, ["met: ends between 119.5 and 120 s", "departs", "met", "does not"]),
            (125.0, 118.0, outbound, ["departs: ends between 115 and 119.5 s", "departs", "met", "does not"]),
            (125.0, 30.0, &[Refresh::Inbound], ["departs", "departs", "departs: does not", "refreshes"]),
            (125.0, 2.0, &[], ["departs: ends between 0 and 5 s", "departs", "not seen", "not seen"]),
            (480.0, 300.0, outbound, ["met", "met", "met", "does not"]),
        ] {
            let found = found(idle, timer, refreshes);
            assert!(
                found.iter().zip(starts).all(|(it, start)| it.starts_with(start)),
                "{timer} s: {found:?}"
            );
        }
    }
}
