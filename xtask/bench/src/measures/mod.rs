//! The measures, one to a module. A new one needs a variant of [`Measure`] and a line in [`run`].

mod aftr;
mod cascade;
mod million;
mod nat44;
mod nat64;
mod sessions;

use std::fmt;

use anyhow::Result;

pub use self::nat44::PacketCost;
use crate::machine;
use crate::options::Measure;
use crate::report::Findings;
use crate::rig::Rig;

pub fn run(measure: Measure, rig: &Rig) -> Result<Findings> {
    machine::settle()?;
    match measure {
        Measure::Nat44 => nat44::measure(rig),
        Measure::Cascade => cascade::measure(rig),
        Measure::Million => million::measure(rig),
        Measure::Sessions => sessions::measure(rig),
        Measure::Nat64 => nat64::measure(rig),
        Measure::Aftr => aftr::measure(rig),
    }
}

impl fmt::Display for Measure {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}
