//! Medians and quartiles, which a few disturbed rounds do not move.

use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, serde::Deserialize, serde::Serialize)]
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
        let [lower_quartile, median, upper_quartile] =
            [0.25, 0.5, 0.75].map(|share| quantile(&sorted, share));
        Self { lower_quartile, median, upper_quartile }
    }

    /// Of each contender's samples.
    pub fn each(samples: &[Vec<f64>]) -> Vec<Self> {
        samples.iter().map(|samples| Self::of(samples.iter().copied())).collect()
    }

    /// Of the differences from the baseline, round by round.
    pub fn above(gross: &[f64], baseline: &[f64]) -> Self {
        Self::of(gross.iter().zip(baseline).map(|(gross, baseline)| gross - baseline))
    }

    /// `None` unless both costs are above zero.
    pub fn times_cheaper_than(self, other: Self) -> Option<f64> {
        (self.median > 0.0 && other.median > 0.0).then(|| other.median / self.median)
    }
}

pub fn quantile(sorted: &[f64], share: f64) -> f64 {
    let rank = share * (sorted.len() - 1) as f64;
    let (below, above) = (sorted[rank.floor() as usize], sorted[rank.ceil() as usize]);
    below + (above - below) * rank.fract()
}

/// With three digits that count, or all those before the point.
pub fn rounded(number: f64) -> String {
    let decimals = match number.abs() {
        0.0 | 100.0.. => 0,
        10.0.. => 1,
        _ => 2,
    };
    format!("{number:.decimals$}")
}

impl fmt::Display for Spread {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let [median, lower, upper] = [self.median, self.lower_quartile, self.upper_quartile].map(rounded);
        if lower == upper { f.write_str(&median) } else { write!(f, "{median} ({lower} to {upper})") }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn net_cost_is_taken_round_by_round() {
        // The medians differ by 300, but in two rounds of three the difference is 500.
        assert_eq!(Spread::above(&[1500.0, 2300.0, 3500.0], &[1000.0, 2000.0, 3000.0]).median, 500.0);
    }

    #[test]
    fn a_cost_lost_in_the_noise_has_no_ratio() {
        let peer = Spread::of([2000.0]);
        assert_eq!(Spread::above(&[990.0], &[1000.0]).times_cheaper_than(peer), None);
        assert_eq!(Spread::above(&[1500.0], &[1000.0]).times_cheaper_than(peer), Some(4.0));
    }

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
