//! Who held which external ports, and when (RFC 6888 §4). No destination is ever recorded.

mod export;
mod files;
mod ledger;
mod record;
mod recorder;
mod search;
#[cfg(test)]
mod tests;
mod time;

pub use record::{Census, Event, Gap, Kind, Tenure};
pub use recorder::{Counters, Input, Recorder, Settings, Totals};
pub use search::{Findings, Span, search};
pub use time::{Period, Time};
