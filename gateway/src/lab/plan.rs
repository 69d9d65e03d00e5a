//! The parts of a [`Topology`](super::Topology).

use std::fmt;
use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::file::Place;

#[derive(Clone, Default)]
pub struct HostPlan {
    pub name: String,
    /// Tells apart the entries of a file. The hosts that one `count` has made have the same.
    pub entry: Option<usize>,
    pub bridges: Vec<BridgePlan>,
    pub routes: Vec<Route>,
    pub forwards: bool,
    /// Paths, with their contents.
    pub files: Vec<(String, String)>,
    pub setup: Vec<ShellCommand>,
    pub start: Vec<ShellCommand>,
}

#[derive(Clone, Default)]
pub struct LinkPlan {
    pub name: String,
    /// As that of a host.
    pub entry: Option<usize>,
    pub impairment: Impairment,
}

/// One interface of a host, on one link.
#[derive(Clone, Default)]
pub struct Plug {
    pub link: String,
    pub host: String,
    pub interface: String,
    pub addresses: Vec<String>,
    pub mtu: Option<u32>,
    pub offloads: Option<Offloads>,
}

#[derive(Clone)]
pub struct BridgePlan {
    pub name: String,
    pub ports: Vec<String>,
    pub addresses: Vec<String>,
}

#[derive(Clone, Default)]
pub struct Route {
    pub destination: String,
    pub via: Option<IpAddr>,
    pub interface: Option<String>,
    pub metric: Option<u32>,
    pub place: Option<Place>,
}

#[derive(Clone)]
pub struct ShellCommand {
    pub text: String,
    pub place: Place,
}

#[derive(Clone)]
pub struct GatewayPlan {
    pub host: String,
    pub wan: String,
    pub lans: Vec<String>,
    /// What a file says of it.
    pub config: toml::Table,
    /// The gateways of one wave start together, once those of the waves before it serve.
    pub wave: usize,
}

/// Which offloads an interface has on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Offloads {
    pub gro: bool,
    pub tso: bool,
    pub tx_checksum: bool,
}

impl Offloads {
    /// Those that a new veth has.
    pub const VETH: Self = Self { gro: false, tso: true, tx_checksum: true };
    /// Packets arrive whole, with finished checksums, and the far end takes XDP redirects.
    pub const WIRE: Self = Self { gro: true, tso: false, tx_checksum: false };
}

/// What a link does to the frames on their way to each of its ends.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Impairment {
    #[serde(rename = "bits_per_second")]
    pub rate: Option<u64>,
    #[serde(rename = "loss_percent")]
    pub loss: f64,
    #[serde(rename = "delay_ms", with = "milliseconds")]
    pub delay: Duration,
}

impl Impairment {
    /// A frame that would wait longer for its turn is dropped, as in a modem's queue.
    pub const QUEUE_TIME: Duration = Duration::from_millis(50);

    /// Whether a full frame takes more than about a millisecond. TBF lets the first frames of a burst pass in no time,
    /// which would show on such a link, so a delay line does its rate.
    pub fn is_slow(&self) -> bool {
        self.rate.is_some_and(|rate| rate < 10_000_000)
    }

    pub fn loses_or_delays(&self) -> bool {
        self.loss > 0.0 || !self.delay.is_zero()
    }
}

/// The text is empty for a link that is not impaired.
impl fmt::Display for Impairment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rate = self.rate.map(|rate| match rate as f64 {
            rate @ ..1e6 => format!("{} kbit/s", rate / 1e3),
            rate @ ..1e9 => format!("{} Mbit/s", rate / 1e6),
            rate => format!("{} Gbit/s", rate / 1e9),
        });
        let loss = (self.loss > 0.0).then(|| format!("{}% loss", self.loss));
        let delay = (!self.delay.is_zero()).then(|| format!("{} ms delay", milliseconds::of(self.delay)));
        f.write_str(&Vec::from_iter([rate, loss, delay].into_iter().flatten()).join(", "))
    }
}

mod milliseconds {
    use std::time::Duration;

    use serde::{Deserialize, Deserializer, Serializer};

    pub fn of(time: Duration) -> f64 {
        time.as_micros() as f64 / 1e3
    }

    pub fn serialize<S: Serializer>(time: &Duration, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_f64(of(*time))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
        Ok(Duration::from_micros((f64::deserialize(deserializer)? * 1e3).round() as u64))
    }
}
