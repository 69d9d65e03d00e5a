//! The demo: UPnP opens a port through every NAT of a scenario. Each step is checked, then shown.

use std::fmt::Display;
use std::io::{ErrorKind, Write};
use std::net::{SocketAddrV4, TcpListener};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;

use super::control_point::ControlPoint;
use super::layout::Layout;
use super::{CLIENT, Gateway, Lab, PUBLIC, REMOTE, Scenario, exchange, wait_for};

const SERVICE: SocketAddrV4 = SocketAddrV4::new(CLIENT, 8000);
const DOOR: SocketAddrV4 = SocketAddrV4::new(PUBLIC, 8080);
const MEBIBYTES: usize = 4;

/// Builds the scenario's lab, narrates it to `out`, and removes it.
pub fn show(scenario: Scenario, program: &Path, out: &mut dyn Write) -> Result<()> {
    let lab = scenario.topology().start(program)?;
    writeln!(out, "The {} lab, in network namespaces of its own:\n\n{}", scenario.name(), Layout::of(&lab))?;
    let mut demo = Demo { service: lab.host("client").listen(SERVICE)?, lab: &lab, out, steps: 0 };
    if let Err(error) = demo.play() {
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
    service: TcpListener,
    out: &'a mut dyn Write,
    steps: u32,
}

impl<'a> Demo<'a> {
    fn play(&mut self) -> Result<()> {
        self.step(format_args!("client listens on {SERVICE}, but remote cannot reach it"))?;
        self.knock()?;
        self.step("client finds its gateway by UPnP")?;
        let upnp = self.discover()?;
        self.step("client asks for a port")?;
        self.add_mapping(&upnp)?;
        self.step("Each NAT holds a mapping")?;
        self.show_mappings()?;
        self.step("remote connects")?;
        self.connect()?;
        self.step("XDP carried the traffic")?;
        self.show_counters()?;
        self.step("client gives the port back")?;
        self.delete_mapping(&upnp)?;
        self.step("remote is shut out again")?;
        self.knock()
    }

    fn knock(&mut self) -> Result<()> {
        let outcome = match self.lab.host("remote").connect_within(DOOR, Duration::from_secs(2)) {
            Ok(_) => bail!("a connection to {DOOR} was accepted"),
            Err(error) if error.kind() == ErrorKind::ConnectionRefused => "refused",
            Err(error) if error.kind() == ErrorKind::TimedOut => "refused, with no answer",
            Err(error) => return Err(error.into()),
        };
        self.say(format_args!("connect to {DOOR}: {outcome}"))
    }

    fn discover(&mut self) -> Result<ControlPoint> {
        self.lab.gateway("home").wait_for_public_address(PUBLIC)?;
        let upnp = ControlPoint::discover(self.lab.host("client"), CLIENT)?;
        self.say(format_args!("SSDP search: {}", upnp.location))?;
        let answer = upnp.call("GetExternalIPAddress", &[])?;
        let address = answer.text("NewExternalIPAddress")?;
        ensure!(address == PUBLIC.to_string(), "the gateway reported {address}, not {PUBLIC}");
        self.say(format_args!("GetExternalIPAddress: {address}"))?;
        Ok(upnp)
    }

    fn add_mapping(&mut self, upnp: &ControlPoint) -> Result<()> {
        upnp.call(
            "AddPortMapping",
            &[
                ("NewRemoteHost", ""),
                ("NewExternalPort", &DOOR.port().to_string()),
                ("NewProtocol", "TCP"),
                ("NewInternalPort", &SERVICE.port().to_string()),
                ("NewInternalClient", &CLIENT.to_string()),
                ("NewEnabled", "1"),
                ("NewPortMappingDescription", "portgate demo"),
                ("NewLeaseDuration", "3600"),
            ],
        )?;
        self.say(format_args!("AddPortMapping, TCP port {} to {SERVICE}: granted", DOOR.port()))
    }

    /// Follows the chain outwards: each NAT's internal endpoint is the external one of the last.
    fn show_mappings(&mut self) -> Result<()> {
        let mut internal = SERVICE.to_string();
        for gateway in self.outwards() {
            let name = gateway.name();
            let mapping = gateway.mappings()?.into_iter().find(|mapping| mapping["internal"] == internal);
            let mapping = mapping.with_context(|| format!("{name} has no mapping to {internal}"))?;
            let (external, source) = (field(&mapping, "external")?, field(&mapping, "source")?);
            self.say(format_args!("{name:8} {external:>17} -> {internal:17}  asked for by {source}"))?;
            internal = external.into();
        }
        ensure!(internal == DOOR.to_string(), "the mappings lead to {internal}, not {DOOR}");
        Ok(())
    }

    fn connect(&mut self) -> Result<()> {
        let outside =
            self.lab.host("remote").connect(DOOR).with_context(|| format!("cannot reach {DOOR}"))?;
        let (inside, peer) = self.service.accept()?;
        ensure!(peer.ip() == REMOTE, "client saw {peer}, not {REMOTE}");
        self.say(format_args!("connect to {DOOR}: accepted by client, which sees {peer}"))?;
        exchange(&outside, &inside, MEBIBYTES << 20)?;
        self.say(format_args!("{MEBIBYTES} MiB each way: intact"))
    }

    fn show_counters(&mut self) -> Result<()> {
        for gateway in self.outwards() {
            let (name, xdp, tc) =
                (gateway.name(), gateway.count("/packets/xdp")?, gateway.count("/packets/tc")?);
            ensure!(xdp > tc, "{name} translated {xdp} packets in XDP, and {tc} in TC");
            self.say(format_args!("{name:8} {xdp} packets translated in XDP, {tc} in TC"))?;
        }
        Ok(())
    }

    fn delete_mapping(&mut self, upnp: &ControlPoint) -> Result<()> {
        let port = DOOR.port().to_string();
        upnp.call(
            "DeletePortMapping",
            &[("NewRemoteHost", ""), ("NewExternalPort", &port), ("NewProtocol", "TCP")],
        )?;
        self.say("DeletePortMapping: done")?;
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

fn field<'a>(mapping: &'a Value, name: &str) -> Result<&'a str> {
    mapping[name].as_str().with_context(|| format!("no {name} in {mapping}"))
}
