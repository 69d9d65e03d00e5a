//! Medians and quartiles, which a few disturbed rounds do not move.

use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize)]
pub struct Spread {
    pub lower_quartile: f64,
    pub median: f64,
    pub upper_quartile: f64,
}

impl Spread {
    /// # Panics
    /// If there is no sample.
    pub fn of(samples: impl IntoIterator<Item = f64>) -> Self {
        let mut sorted: Vec<f64> = samples.into_iter().collect();
        sorted.sort_by(f64::total_cmp);
        let quantile = |share: f64| {
            let rank = share * (sorted.len() - 1) as f64;
            let (below, above) = (sorted[rank.floor() as usize], sorted[rank.ceil() as usize]);
            below + (above - below) * rank.fract()
        };
        Self { lower_quartile: quantile(0.25), median: quantile(0.5), upper_quartile: quantile(0.75) }
    }

    /// `None` unless both costs are above zero.
    pub fn times_cheaper_than(self, other: Self) -> Option<f64> {
        (self.median > 0.0 && other.median > 0.0).then(|| other.median / self.median)
    }
}

impl fmt::Display for Spread {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:.0} ({:.0} to {:.0})", self.median, self.lower_quartile, self.upper_quartile)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quartiles_interpolate_between_samples() {
        for (samples, [lower_quartile, median, upper_quartile]) in [
            (&[7.0][..], [7.0, 7.0, 7.0]),
            (&[4.0, 1.0, 3.0, 2.0], [1.75, 2.5, 3.25]),
            (&[1e9, 2.0, -1.0, 4.0, 3.0], [2.0, 3.0, 4.0]),
        ] {
            assert_eq!(
                Spread::of(samples.iter().copied()),
                Spread { lower_quartile, median, upper_quartile }
            );
        }
    }
}
