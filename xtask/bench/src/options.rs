//! The options of `portgate-bench` and of `cargo xtask bench`. xtask compiles this file too.

use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use clap::{ValueEnum, value_parser};

/// Ethernet's frames, with their checksum.
const FRAME_SIZES: RangeInclusive<u16> = 64..=1518;

#[derive(clap::Args)]
pub struct Options {
    /// Run these measures alone
    #[arg(long, value_name = "MEASURE,...", value_delimiter = ',')]
    pub only: Vec<Measure>,
    /// Add the NAT that this file describes, or one of nftables, flowtable, tayga and miniupnpd. May be repeated
    #[arg(long, value_name = "FILE", conflicts_with_all = ["nics", "docs"])]
    pub nat: Vec<PathBuf>,
    /// The kinds of NAT, for the measures that serve several [default: those of --nat; nat44 with --nics; else all]
    #[arg(long, value_name = "KIND,...", value_delimiter = ',', conflicts_with = "docs")]
    pub kind: Vec<Kind>,
    /// Frame sizes on the IPv4 side, from 64 to 1518 or `imix`, for `frames`, `throughput` and `delay`
    #[arg(long, value_name = "BYTES,...", value_delimiter = ',', value_parser = frame_size)]
    pub sizes: Vec<FrameSize>,
    /// How long each trial of `throughput` and `delay` lasts. RFC 2544 asks for 60000 [default: 200]
    #[arg(long, value_name = "MILLISECONDS", value_parser = value_parser!(u32).range(10..=600_000))]
    pub trial: Option<u32>,
    /// How long `conformance` watches idle mappings, from 1s to 2h [default: 2m 5s]
    #[arg(long, value_name = "DURATION", value_parser = idle)]
    pub idle: Option<Duration>,
    /// Flows through each gateway. One address has 64512 ports [default: 60000]
    #[arg(long, value_parser = value_parser!(u16).range(1..=64_512))]
    pub flows: Option<u16>,
    /// Rounds to take the medians of; slow measures take a share of them [default: 50]
    #[arg(long, value_parser = value_parser!(u16).range(1..))]
    pub rounds: Option<u16>,
    /// Send the load out of two idle NICs, to a gateway that is cabled between them
    #[arg(long, num_args = 2, value_names = ["TO_LAN", "TO_WAN"], action = clap::ArgAction::Set)]
    pub nics: Option<Vec<String>>,
    /// Use small sizes, which prove the rig and give no figure worth keeping
    #[arg(long)]
    pub quick: bool,
    /// Build with cargo's dev profile. The eBPF is the same, and all else is slower
    #[arg(long)]
    pub dev: bool,
    /// Run in QEMU on this series of Debian's Linux, which has flowtables. The figures are marked as emulated
    #[arg(long, value_name = "SERIES", value_parser = ["6.1", "6.12"], conflicts_with = "nics")]
    pub kernel: Option<String>,
    /// Print JSON in place of the tables
    #[arg(long)]
    pub json: bool,
    /// Print CSV in place of the tables, one figure to a line
    #[arg(long, conflicts_with = "json")]
    pub csv: bool,
    /// Also write the report, as one page with its plots
    #[arg(long, value_name = "FILE")]
    pub html: Option<PathBuf>,
    /// Also write report.html, results.json, results.csv, and each measure's SVG plot and Markdown page, into this folder
    #[arg(long, value_name = "FOLDER")]
    pub out: Option<PathBuf>,
    /// Replace the figures in docs/reference with those of this run
    #[arg(long, conflicts_with_all = ["quick", "dev"])]
    pub docs: bool,
    #[command(subcommand)]
    pub command: Option<Command>,
}

#[derive(clap::Subcommand)]
pub enum Command {
    /// Compare two saved runs, and say which differences are within the noise
    Compare(Compare),
}

#[derive(clap::Args)]
pub struct Compare {
    /// The earlier run: what --json printed, or the folder of --out
    pub a: PathBuf,
    /// The later run
    pub b: PathBuf,
    /// Print JSON in place of the tables
    #[arg(long)]
    pub json: bool,
    /// Print CSV in place of the tables, one figure to a line
    #[arg(long, conflicts_with = "json")]
    pub csv: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Kind {
    Nat44,
    Nat64,
    Aftr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum FrameSize {
    Bytes(u16),
    Imix,
}

fn idle(text: &str) -> Result<Duration, String> {
    let idle = humantime::parse_duration(text).ok().filter(|it| (1..=7200).contains(&it.as_secs()));
    idle.ok_or_else(|| "use a time from 1s to 2h, such as 90s or 8m".into())
}

fn frame_size(text: &str) -> Result<FrameSize, String> {
    match text.parse() {
        Ok(bytes) if FRAME_SIZES.contains(&bytes) => Ok(FrameSize::Bytes(bytes)),
        _ if text.eq_ignore_ascii_case("imix") => Ok(FrameSize::Imix),
        _ => Err(format!("use a number from {} to {}, or imix", FRAME_SIZES.start(), FRAME_SIZES.end())),
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Measure {
    /// A packet's cost: UDP and TCP, each direction, each path
    Nat44,
    /// The same where the LAN is a bridge, and where the WAN has a shaper
    Shapes,
    /// The same, and new sessions, beside exemptions, a range and a second uplink
    Edge,
    /// The same before, under and after `portgate capture` and `portgate monitor`
    Observers,
    /// The same through two NATs
    Cascade,
    /// The same with a million sessions
    Million,
    /// New sessions a second
    Sessions,
    /// Short flows and floods, beyond the ports and the table, beside nftables
    Churn,
    /// NAT64, beside tayga and NAT44
    Nat64,
    /// The DS-Lite AFTR, beside NAT44
    Aftr,
    /// The CLAT, and the customer's end of MAP-E, MAP-T and lw4o6, beside NAT44
    Lines,
    /// The carrier's end of MAP-E, MAP-T and lw4o6, beside NAT44
    Borders,
    /// SIIT, beside tayga and NAT44
    Siit,
    /// A packet's cost at each frame size, and with IMIX
    Frames,
    /// The highest rate without loss, with the sender on a core of its own
    Throughput,
    /// Latency and its variation, under load
    Delay,
    /// The highest rate of new sessions without loss
    Setup,
    /// The rate at which sessions are deleted
    Teardown,
    /// The most sessions that are held at once
    Capacity,
    /// Mapping, filtering, hairpins and timers by RFC 4787, and the answers to PCP, NAT-PMP and UPnP
    Conformance,
    /// Two cores over one
    Cores,
    /// Kernel memory, beside conntrack's
    Memory,
    /// Bulk TCP with offloads on, through NAT44, NAT64 and DS-Lite
    Bulk,
    /// Round trips: the median and the 99th percentile
    Latency,
    /// Each program's instructions, and the verifier's work
    Programs,
    /// Durable PCP mappings a second, beside miniupnpd
    Pcp,
    /// A packet's cost among 50,000 explicit mappings
    Explicit,
    /// UPnP adds and listings, beside miniupnpd
    Upnp,
    /// Bytes written for each renewal, beside miniupnpd
    Flash,
    /// The daemon's memory over a million requests
    Resident,
    /// A start with 100,000 stored mappings
    Start,
    /// The daemon's time and memory with a million routes that keep changing, beside miniupnpd
    Routes,
    /// 10,000 subscribers, a million sessions and 100,000 mappings: memory, and a packet's cost
    Carrier,
    /// A gateway outside this machine; needs --nics
    Nics,
}
