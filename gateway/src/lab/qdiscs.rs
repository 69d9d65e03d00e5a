//! Impairs what a switch's port sends: loss and delay by netem, and under it the rate by TBF.

use anyhow::{Context, Result, bail};

use super::Namespace;
use super::plan::Impairment;

/// How many frames netem may hold. Its default of 1,000 would cap a link with a delay far below its rate.
const NETEM_LIMIT: u32 = 100_000;
/// TBF lets this share of a second's bytes pass at once, so that the timer's granularity does not lower the rate.
const BURSTS_PER_SECOND: u64 = 250;
/// An Ethernet header with two VLAN tags.
const MAX_HEADER: u32 = 22;

/// Returns false if a delay line is needed: for all of a slow link, or for loss and delay on a kernel that has no netem.
pub fn impair(switch: &Namespace, port: &str, impairment: Impairment, mtu: u32) -> Result<bool> {
    if impairment.is_slow() {
        return Ok(false);
    }
    let Impairment { rate, loss, delay } = impairment;
    let netem =
        format!("root handle 1: netem limit {NETEM_LIMIT} delay {}us loss {loss:.6}%", delay.as_micros());
    let has_netem = impairment.loses_or_delays() && add(switch, port, &netem)?;
    if let Some(rate) = rate {
        let parent = if has_netem { "parent 1:1" } else { "root" };
        let burst = (rate / 8 / BURSTS_PER_SECOND).max((mtu + MAX_HEADER).into());
        let latency = Impairment::QUEUE_TIME.as_millis();
        if !add(switch, port, &format!("{parent} tbf rate {rate}bit burst {burst} latency {latency}ms"))? {
            bail!("a rate needs the kernel's TBF qdisc (CONFIG_NET_SCH_TBF), which this one lacks");
        }
    }
    Ok(has_netem || !impairment.loses_or_delays())
}

/// Returns false if the kernel lacks this kind of qdisc.
fn add(switch: &Namespace, port: &str, qdisc: &str) -> Result<bool> {
    let mut tc = switch.command("tc");
    tc.args(["qdisc", "add", "dev", port]).args(qdisc.split(' ')).env("LC_ALL", "C");
    let output = tc.output().context("cannot run tc, which rate, loss and delay need: install iproute2")?;
    match String::from_utf8_lossy(&output.stderr).trim() {
        _ if output.status.success() => Ok(true),
        // The second is ENOENT, from a tc that cannot read the kernel's own words.
        said if said.contains("qdisc kind is unknown") || said.contains("No such file") => Ok(false),
        said => bail!("`tc qdisc add dev {port} {qdisc}` failed: {said}"),
    }
}
