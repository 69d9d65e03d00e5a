//! The measures, one to a module. A new one needs a variant of [`Measure`] and a line in [`run`].

mod aftr;
mod borders;
mod bulk;
mod capacity;
mod carrier;
mod cascade;
mod churn;
mod conformance;
mod cores;
mod delay;
mod edge;
mod explicit;
mod flash;
mod frames;
mod latency;
mod lines;
mod memory;
mod million;
mod nat44;
mod nat64;
mod nics;
mod observers;
mod pcp;
mod programs;
mod resident;
mod routes;
mod sessions;
mod setup;
mod shapes;
mod siit;
mod start;
mod teardown;
mod throughput;
mod upnp;

use std::fmt;

use anyhow::Result;

pub use self::nat44::PacketCost;
use crate::machine;
use crate::nat_file::NatFile;
use crate::options::{Kind, Measure};
use crate::report::Findings;
use crate::rig::Rig;

pub fn run(measure: Measure, rig: &Rig) -> Result<Findings> {
    machine::settle()?;
    match measure {
        Measure::Nat44 => nat44::measure(rig),
        Measure::Shapes => shapes::measure(rig),
        Measure::Edge => edge::measure(rig),
        Measure::Observers => observers::measure(rig),
        Measure::Cascade => cascade::measure(rig),
        Measure::Million => million::measure(rig),
        Measure::Sessions => sessions::measure(rig),
        Measure::Churn => churn::measure(rig),
        Measure::Nat64 => nat64::measure(rig),
        Measure::Aftr => aftr::measure(rig),
        Measure::Lines => lines::measure(rig),
        Measure::Borders => borders::measure(rig),
        Measure::Siit => siit::measure(rig),
        Measure::Frames => frames::measure(rig),
        Measure::Throughput => throughput::measure(rig),
        Measure::Delay => delay::measure(rig),
        Measure::Setup => setup::measure(rig),
        Measure::Teardown => teardown::measure(rig),
        Measure::Capacity => capacity::measure(rig),
        Measure::Conformance => conformance::measure(rig),
        Measure::Cores => cores::measure(rig),
        Measure::Memory => memory::measure(rig),
        Measure::Bulk => bulk::measure(rig),
        Measure::Latency => latency::measure(rig),
        Measure::Programs => programs::measure(rig),
        Measure::Pcp => pcp::measure(rig),
        Measure::Explicit => explicit::measure(rig),
        Measure::Upnp => upnp::measure(rig),
        Measure::Flash => flash::measure(rig),
        Measure::Resident => resident::measure(rig),
        Measure::Start => start::measure(rig),
        Measure::Routes => routes::measure(rig),
        Measure::Carrier => carrier::measure(rig),
        Measure::Nics => nics::measure(rig),
    }
}

impl Measure {
    /// Whether this foreign NAT takes part.
    pub fn takes(self, nat: &NatFile) -> bool {
        self.admits(nat.kind) && self.obstacle(nat).is_none()
    }

    /// What its file has that keeps it out, whatever its kind.
    pub fn obstacle(self, nat: &NatFile) -> Option<&'static str> {
        match self {
            Self::Teardown if nat.flush.is_none() => Some("no `flush`"),
            Self::Cascade if nat.pool.is_some() => Some("a `pool`"),
            _ => None,
        }
    }

    /// Whether the measure serves this kind of NAT.
    pub fn admits(self, kind: Kind) -> bool {
        use Measure::*;
        match self {
            Nat44 | Shapes | Cascade | Sessions | Bulk | Latency => kind == Kind::Nat44,
            Nat64 => kind == Kind::Nat64,
            Aftr => kind == Kind::Aftr,
            Frames | Throughput | Delay | Setup | Teardown | Capacity | Conformance => true,
            _ => false,
        }
    }
}

impl fmt::Display for Measure {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}
