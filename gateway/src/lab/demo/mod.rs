//! The demos: a port is opened through every gateway of a scenario. Each step is checked, then shown.
//!
//! This file has the steps that they share, and each of the others one story.

mod firewall6;
mod nat64;
mod siit;
mod softwire;
mod uplinks;
mod upnp;
mod upnp_router;

use std::fmt::Display;
use std::io::{ErrorKind, Write};
use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;

use super::layout::Layout;
use super::{Gateway, Lab, Method, Scenario, exchange, wait_for};

const MEBIBYTES: usize = 4;

/// Builds the scenario's lab, narrates it to `out`, and removes it.
pub fn show(scenario: Scenario, program: &Path, out: &mut dyn Write) -> Result<()> {
    let lab = scenario.topology().start(program)?;
    writeln!(
        out,
        "The {} lab, in network namespaces of its own:\n\n{}",
        scenario.name(),
        Layout::of(&lab.topology)
    )?;
    let mut demo = Demo { lab: &lab, program, out, steps: 0 };
    let played = match scenario {
        Scenario::Home | Scenario::Cascade | Scenario::Dslite | Scenario::Clat => upnp::play(&mut demo),
        Scenario::Nat64 => nat64::play(&mut demo),
        Scenario::Firewall6 => firewall6::play(&mut demo),
        Scenario::Uplinks => uplinks::play(&mut demo),
        Scenario::UpnpRouter => upnp_router::play(&mut demo),
        Scenario::Siit => siit::play(&mut demo),
        Scenario::MapE => softwire::play(&mut demo, Method::MapE),
        Scenario::MapT => softwire::play(&mut demo, Method::MapT),
        Scenario::Lw4o6 => softwire::play(&mut demo, Method::Lw4o6),
    };
    if let Err(error) = played {
        for gateway in lab.gateways() {
            eprintln!("The log of {}:\n{}", gateway.name(), gateway.log());
        }
        return Err(error.context(format!("the demo failed at step {}", demo.steps)));
    }
    drop(lab);
    let name = scenario.name();
    Ok(writeln!(out, "\nEvery step worked, and the lab is gone. To explore it: portgate lab up {name}")?)
}

struct Demo<'a> {
    lab: &'a Lab,
    program: &'a Path,
    out: &'a mut dyn Write,
    steps: u32,
}

impl<'a> Demo<'a> {
    fn knock(&mut self, door: SocketAddr) -> Result<()> {
        let outcome = match self.lab.host("remote").connect_within(door, Duration::from_secs(2)) {
            Ok(_) => bail!("a connection to {door} was accepted"),
            Err(error) if error.kind() == ErrorKind::ConnectionRefused => "refused",
            Err(error) if error.kind() == ErrorKind::TimedOut => "refused, with no answer",
            Err(error) => return Err(error.into()),
        };
        self.say(format_args!("connect to {door}: {outcome}"))
    }

    /// Runs `portgate pcp` on `client`, shows what it prints, and returns that.
    fn pcp(&mut self, arguments: &str) -> Result<String> {
        self.portgate("client", &format!("pcp {arguments}"))
    }

    /// The same for any command, on any host.
    fn portgate(&mut self, host: &str, arguments: &str) -> Result<String> {
        self.say(format_args!("$ portgate {arguments}"))?;
        let arguments = Vec::from_iter(arguments.split(' '));
        let printed = self.lab.host(host).output(self.program, &arguments)?.trim_end().to_owned();
        printed.lines().try_for_each(|line| self.say(line))?;
        Ok(printed)
    }

    /// Follows the chain outwards: each gateway's internal endpoint is the external one of the last.
    fn show_mappings(&mut self, service: SocketAddr, door: SocketAddr) -> Result<()> {
        let mut internal = service.to_string();
        for gateway in self.outwards() {
            let name = gateway.name();
            let leads_there =
                |mapping: &Value| field(mapping, "internal").is_ok_and(|it| is_same(it, &internal));
            let mapping = gateway.mappings()?.into_iter().find(leads_there);
            let mapping = mapping.with_context(|| format!("{name} has no mapping to {internal}"))?;
            internal = field(&mapping, "internal")?.into();
            let (external, source) = (field(&mapping, "external")?, field(&mapping, "source")?);
            let tunnel = mapping["tunnel"].as_str().map(|b4| format!(" behind {b4}")).unwrap_or_default();
            let outside = if external == internal { "untranslated" } else { external };
            self.say(format_args!("{name:8} {outside:>17} -> {internal:17}{tunnel}  asked for by {source}"))?;
            internal = external.into();
        }
        ensure!(internal == door.to_string(), "the mappings lead to {internal}, not {door}");
        Ok(())
    }

    /// `remote` connects to `door`, and `service` must see it come from `origin`.
    fn connect(&mut self, door: SocketAddr, service: &TcpListener, origin: IpAddr) -> Result<()> {
        let outside =
            self.lab.host("remote").connect(door).with_context(|| format!("cannot reach {door}"))?;
        let (inside, peer) = service.accept()?;
        ensure!(peer.ip() == origin, "client saw {peer}, not {origin}");
        self.say(format_args!("connect to {door}: accepted by client, which sees {peer}"))?;
        self.transfer(&outside, &inside)
    }

    /// `client` connects to `target`, and `server` on `remote` must see it come from `origin`. Returns what it saw.
    fn connect_out(&mut self, target: SocketAddr, server: SocketAddr, origin: IpAddr) -> Result<SocketAddr> {
        let server = self.lab.host("remote").listen(server)?;
        let inside =
            self.lab.host("client").connect(target).with_context(|| format!("cannot reach {target}"))?;
        let (outside, peer) = server.accept()?;
        ensure!(peer.ip() == origin, "remote saw {peer}, not {origin}");
        self.say(format_args!("connect to {target}: accepted by remote, which sees {peer}"))?;
        self.transfer(&inside, &outside).map(|()| peer)
    }

    fn transfer(&mut self, one_end: &TcpStream, other_end: &TcpStream) -> Result<()> {
        exchange(one_end, other_end, MEBIBYTES << 20)?;
        self.say(format_args!("{MEBIBYTES} MiB each way: intact"))
    }

    /// `done` is what the gateways do to a packet.
    fn show_counters(&mut self, done: &str) -> Result<()> {
        for gateway in self.outwards() {
            let (name, xdp, tc) =
                (gateway.name(), gateway.count("/packets/xdp")?, gateway.count("/packets/tc")?);
            ensure!(xdp > tc, "{name} {done} {xdp} packets in XDP, and {tc} in TC");
            self.say(format_args!("{name:8} {xdp} packets {done} in XDP, {tc} in TC"))?;
        }
        Ok(())
    }

    fn show_no_sessions(&mut self, name: &str) -> Result<()> {
        let sessions = self.lab.gateway(name).count("/sessions")?;
        ensure!(sessions == 0, "{name} has {sessions} sessions");
        self.say(format_args!("{name:8} no sessions"))
    }

    fn show_mappings_gone(&mut self) -> Result<()> {
        for gateway in self.outwards() {
            let name = gateway.name();
            wait_for(&format!("{name} to drop the mapping"), || {
                Ok(!gateway.mappings()?.iter().any(|mapping| mapping["protocol"] == "tcp"))
            })?;
            self.say(format_args!("{name:8} the mapping is gone"))?;
        }
        Ok(())
    }

    fn step(&mut self, title: impl Display) -> Result<()> {
        self.steps += 1;
        Ok(writeln!(self.out, "{}. {title}", self.steps)?)
    }

    fn say(&mut self, finding: impl Display) -> Result<()> {
        Ok(writeln!(self.out, "     {finding}")?)
    }

    fn outwards(&self) -> impl Iterator<Item = &'a Gateway> + use<'a> {
        self.lab.gateways().iter().rev()
    }
}

/// A NAT64 knows a CLAT's external endpoint under the CLAT's IPv6 address, with the same port.
fn is_same(known_above: &str, external: &str) -> bool {
    match (known_above.parse(), external.parse()) {
        (Ok(SocketAddr::V6(above)), Ok(SocketAddr::V4(below))) => above.port() == below.port(),
        _ => known_above == external,
    }
}

fn field<'a>(mapping: &'a Value, name: &str) -> Result<&'a str> {
    mapping[name].as_str().with_context(|| format!("no {name} in {mapping}"))
}
