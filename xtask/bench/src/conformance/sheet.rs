//! What a conformance run has found of one gateway.

use std::fmt;

use anyhow::Result;

/// A gateway's own words, such as an error's description, are cut to this many characters.
const LONGEST: usize = 140;

#[derive(Clone)]
pub struct Finding {
    /// Absent where the standard leaves the choice to the gateway.
    verdict: Option<&'static str>,
    observed: String,
}

impl Finding {
    pub fn met(observed: impl fmt::Display) -> Self {
        Self { verdict: Some("met"), ..Self::plain(observed) }
    }

    pub fn departs(observed: impl fmt::Display) -> Self {
        Self { verdict: Some("departs"), ..Self::plain(observed) }
    }

    pub fn not_seen(why: impl fmt::Display) -> Self {
        Self { verdict: Some("not seen"), ..Self::plain(why) }
    }

    pub fn plain(observed: impl fmt::Display) -> Self {
        Self { verdict: None, observed: format!("{observed:#}").chars().take(LONGEST).collect() }
    }

    pub fn judge(is_met: bool, if_met: &str, otherwise: &str) -> Self {
        if is_met { Self::met(if_met) } else { Self::departs(otherwise) }
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.verdict.iter().try_for_each(|verdict| write!(f, "{verdict}: "))?;
        f.write_str(&self.observed)
    }
}

/// The gateways of one kind all have the same rows, in the same order.
#[derive(Default)]
pub struct Sheet(Vec<(&'static str, Finding)>);

impl Sheet {
    /// Adds the rows that one experiment decides. If that cannot be done, they are not seen, and say why.
    pub fn add<const N: usize>(
        &mut self,
        rows: [&'static str; N],
        experiment: impl FnOnce() -> Result<[Finding; N]>,
    ) {
        let findings = experiment().unwrap_or_else(|why| [(); N].map(|()| Finding::not_seen(&why)));
        self.0.extend(rows.into_iter().zip(findings));
    }

    pub fn then(mut self, next: Self) -> Self {
        self.0.extend(next.0);
        self
    }

    pub fn rows(&self) -> impl Iterator<Item = &'static str> {
        self.0.iter().map(|(row, _)| *row)
    }

    pub fn cells(&self) -> impl Iterator<Item = String> {
        self.0.iter().map(|(_, finding)| finding.to_string())
    }
}
