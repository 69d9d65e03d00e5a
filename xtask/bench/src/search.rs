//! Finds the highest rate without loss (RFC 2544 §26.1, RFC 9693 §4.5).

use std::fmt;

use anyhow::{Context, Result};

use crate::pace::Outcome;

/// The search ends when a rate that passed is this near to one that did not.
pub const PRECISION: f64 = 0.02;
/// A gateway that loses frames at this share of what the sender can offer loses them at any rate.
const LOWEST: f64 = 1.0 / 2048.0;
/// A gateway whose ring is full for less of the time than this is faster than the sender.
const SATURATED: f64 = 0.05;

/// What kept a rate from being higher.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Limit {
    Gateway,
    Sender,
}

#[derive(Clone, Copy, Debug)]
pub struct Best {
    /// Frames a second.
    pub rate: f64,
    pub limit: Limit,
}

/// `trial` offers a rate, or with `None` as much as is taken. The rate of that first trial bounds the search. The answer
/// is usually near it, so the search steps down by growing strides, and bisects once a rate has passed.
pub fn highest(mut trial: impl FnMut(Option<f64>) -> Result<Outcome>) -> Result<Best> {
    let flat_out = trial(None)?;
    let is_saturated = !flat_out.is_lossless || flat_out.refused > SATURATED;
    let mut limit = if is_saturated { Limit::Gateway } else { Limit::Sender };
    let (mut failed, mut stride, mut offer) = (flat_out.rate, PRECISION, flat_out.rate);
    // What was offered, and what was carried.
    let mut passed: Option<(f64, f64)> = None;
    while offer > flat_out.rate * LOWEST && passed.is_none_or(|(low, _)| low < failed * (1.0 - PRECISION)) {
        let outcome = trial(Some(offer))?;
        if outcome.is_lossless {
            // A sender that fell behind has still shown the rate that it did reach.
            passed = Some((offer, outcome.rate.min(offer).max(passed.map_or(0.0, |(_, carried)| carried))));
        } else {
            (failed, limit, stride) = (offer, Limit::Gateway, (stride * 2.0).min(0.5));
        }
        offer = passed.map_or(failed * (1.0 - stride), |(low, _)| f64::midpoint(low, failed));
    }
    let (_, rate) = passed.with_context(|| format!("it loses packets even at {failed:.0} a second"))?;
    Ok(Best { rate, limit })
}

/// Says what limited the searches of one figure.
pub struct Limits<'a>(pub &'a [Best]);

impl Limits<'_> {
    fn by_sender(&self) -> usize {
        self.0.iter().filter(|best| best.limit == Limit::Sender).count()
    }

    pub fn is_mostly_the_sender(&self) -> bool {
        2 * self.by_sender() >= self.0.len()
    }
}

impl fmt::Display for Limits<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match (self.by_sender(), self.0.len()) {
            (0, _) => f.write_str("the gateway"),
            (sender, all) if sender == all => f.write_str("the sender"),
            (sender, all) => write!(f, "the sender, in {sender} of {all}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A sender with a limit, and a gateway that loses what it cannot carry, as one behind a NIC does.
    fn search(sender: f64, gateway: f64) -> Result<Best> {
        highest(|offer| {
            let rate = offer.unwrap_or(sender).min(sender);
            Ok(Outcome { is_lossless: rate <= gateway, refused: 0.0, rate, departures: Vec::new() })
        })
    }

    #[test]
    fn the_search_comes_within_its_precision_and_never_above() {
        for gateway in [999_000.0, 950_000.0, 700_000.0, 123_456.0, 2000.0] {
            let best = search(1e6, gateway).unwrap();
            assert!((gateway * (1.0 - PRECISION)..=gateway).contains(&best.rate), "{gateway}: {best:?}");
            assert_eq!(best.limit, Limit::Gateway);
        }
    }

    #[test]
    fn a_gateway_that_outruns_the_sender_is_not_blamed() {
        let best = search(1e6, 3e6).unwrap();
        assert_eq!((best.rate, best.limit), (1e6, Limit::Sender));
        assert!(
            Limits(&[best]).is_mostly_the_sender()
                && !Limits(&[search(1e6, 5e5).unwrap()]).is_mostly_the_sender()
        );
    }

    #[test]
    fn a_gateway_that_always_loses_gets_no_figure() {
        assert!(search(1e6, 0.0).unwrap_err().to_string().contains("loses packets even at"));
    }
}
