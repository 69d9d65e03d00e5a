//! Opens the same flows in several testbeds, in an order that favours none.
//!
//! All network namespaces share conntrack's table of buckets, and a new entry goes to the front of its bucket. A NAT
//! whose flows were all opened first would find every later NAT's entries ahead of its own.

use std::ops::Range;

use anyhow::Result;

use crate::frames::Flow;
use crate::rig::Rig;
use crate::testbed::{Plan, Testbed};
use crate::tester::shuffled;

/// The number is even, so that each order of the testbeds is undone by its reverse.
const PARTS: usize = 8;

/// Builds each plan's lab, and establishes the flows in it.
pub fn establish(rig: &Rig, plans: impl IntoIterator<Item = Plan>, flows: &[Flow]) -> Result<Vec<Testbed>> {
    let mut testbeds = Vec::new();
    for plan in plans {
        let is_deferred = plan.contender.may_use_conntrack();
        testbeds.push(if is_deferred {
            plan.start(rig, |_| Ok(()))?
        } else {
            plan.establish(rig, flows.into())?
        });
    }
    let mut deferred = Vec::from_iter(testbeds.iter_mut().filter(|it| it.plan.contender.may_use_conntrack()));
    let flows = shuffled(flows.into());
    // One flow goes ahead, for the gateway to find its neighbour.
    let (first, rest) = flows.split_at(flows.len().min(1));
    deferred.iter_mut().try_for_each(|testbed| testbed.set_up(|tester| tester.open(first).map(drop)))?;
    for (place, part) in turns(deferred.len(), rest.len()) {
        deferred[place].set_up(|tester| tester.open(&rest[part]).map(drop))?;
    }
    deferred.iter_mut().try_for_each(|testbed| testbed.set_up(|tester| tester.validate()))?;
    Ok(testbeds)
}

/// Which testbed opens which flows next.
fn turns(testbeds: usize, flows: usize) -> impl Iterator<Item = (usize, Range<usize>)> {
    (0..PARTS).flat_map(move |part| {
        let place = move |turn| if part % 2 == 0 { turn } else { testbeds - 1 - turn };
        (0..testbeds).map(move |turn| (place(turn), part * flows / PARTS..(part + 1) * flows / PARTS))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_testbed_opens_every_flow_and_has_as_many_entries_ahead_of_its_own() {
        for (testbeds, flows) in [(1, 0), (2, 3), (3, 800), (4, 59_999)] {
            let order = Vec::from_iter(
                turns(testbeds, flows).flat_map(|(place, part)| part.map(move |flow| (place, flow))),
            );
            for own in 0..testbeds {
                let opened = Vec::from_iter(order.iter().enumerate().filter(|(_, it)| it.0 == own));
                assert!(opened.iter().map(|(_, it)| it.1).eq(0..flows));
                if flows >= 100 {
                    let later: usize = opened.iter().map(|(at, _)| order.len() - at).sum();
                    let share = later as f64 / (flows * order.len()) as f64;
                    assert!((share - 0.5).abs() < 0.005, "{own} of {testbeds}: {share}");
                }
            }
        }
    }
}
