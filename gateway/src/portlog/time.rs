//! Wall-clock time, as the log keeps it and as people write it.

use std::fmt;
use std::str::FromStr;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// The end of the year 9999, past which RFC 3339 cannot write.
const LATEST_MS: u64 = 253_402_300_799_999;

/// Milliseconds since 1970, written in UTC.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(u64);

impl Time {
    pub fn now() -> Self {
        SystemTime::now().into()
    }

    pub fn from_millis(millis: u64) -> Self {
        Self(millis.min(LATEST_MS))
    }

    pub fn millis(self) -> u64 {
        self.0
    }

    pub fn ago(span: Duration) -> Self {
        SystemTime::now().checked_sub(span).map_or(Self(0), Self::from)
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        let since = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        Self::from_millis(since.as_millis().try_into().unwrap_or(u64::MAX))
    }
}

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        humantime::format_rfc3339_millis(SystemTime::UNIX_EPOCH + Duration::from_millis(self.0)).fmt(f)
    }
}

impl Serialize for Time {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Time {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        humantime::parse_rfc3339(&String::deserialize(deserializer)?)
            .map(Self::from)
            .map_err(de::Error::custom)
    }
}

/// The time that a question is about. One written in whole seconds stands for all of that second.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Period {
    pub first: Time,
    pub last: Time,
}

impl Period {
    /// Whether it shares a moment with the time from `start` to `end`, which may be open.
    pub fn meets(self, start: Time, end: Option<Time>) -> bool {
        start <= self.last && end.is_none_or(|end| self.first <= end)
    }
}

impl From<Time> for Period {
    fn from(time: Time) -> Self {
        Self { first: time, last: time }
    }
}

impl FromStr for Period {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const EXPECTED: &str = "expected a date and time with its zone, such as 2026-03-01T14:30:00Z or \
                                2026-03-01T15:30:00+01:00; or seconds since 1970; or a span such as \"10m ago\"";
        let text = text.trim();
        if let Some(span) = text.to_lowercase().strip_suffix("ago") {
            let span = humantime::parse_duration(span.trim()).map_err(|_| EXPECTED)?;
            return Ok(Time::ago(span).into());
        }
        let first = unix(text).or_else(|| zoned(&text.to_uppercase())).ok_or(EXPECTED)?;
        Ok(Self { first, last: Time::from_millis(first.0 + if text.contains('.') { 0 } else { 999 }) })
    }
}

fn unix(text: &str) -> Option<Time> {
    let since = Duration::try_from_secs_f64(text.trim_start_matches('@').parse().ok()?).ok()?;
    // The nearest binary fraction may lie just below the millisecond that was written.
    Some(Time::from_millis(((since.as_micros() + 1) / 1000).try_into().ok()?))
}

/// A time without a zone is refused: to guess one could name the wrong subscriber.
fn zoned(text: &str) -> Option<Time> {
    let (local, east_minutes) = match text.strip_suffix('Z').or_else(|| text.strip_suffix("UTC")) {
        Some(local) => (local, 0),
        None => {
            let (local, zone) = text.split_at(text.rfind(['+', '-'])?);
            let zone = Some(zone.replace(':', "")).filter(|zone| zone.len() == "+hhmm".len())?;
            let zone = zone.parse::<i64>().ok().filter(|it| it.abs() < 2400 && it.abs() % 100 < 60)?;
            (local, zone / 100 * 60 + zone % 100)
        }
    };
    let local = Time::from(humantime::parse_rfc3339_weak(local.trim_end()).ok()?);
    local.0.checked_add_signed(-east_minutes * 60_000).map(Time::from_millis)
}
