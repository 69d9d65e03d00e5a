//! `mappings add`, `mappings delete` and `forget`, and what to tell the administrator when they fail.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Instant;

use anyhow::{Result, anyhow, bail, ensure};
use tokio::sync::watch;

use crate::admin::{Forgotten, MappingRow, NewMapping, PublicPort, Source, Subject};
use crate::daemon::core::inputs::Inputs;
use crate::daemon::core::store_writer::StoreError;
use crate::daemon::core::table::TableHandle;
use crate::daemon::core::telemetry::Telemetry;
use crate::net::{Host, Internal, Port, Protocol};
use crate::table::{Command, Done, Mapping, Outcome, Owner, Refusal, Request, Table};
use crate::text::printable;
use crate::wire::pcp::ResultCode;

pub struct Editor {
    pub inputs: Inputs,
    pub table: TableHandle,
    pub telemetry: Telemetry,
    pub store_error: watch::Receiver<StoreError>,
}

impl Editor {
    pub async fn add(&self, new: NewMapping) -> Result<MappingRow> {
        let (protocol, port) = (Protocol(new.protocol), Port(new.port));
        let host = Host { tunnel: new.tunnel, ..new.internal.ip().into() };
        let internal = Internal { host, port: Port(new.internal.port()) };
        ensure!(
            host.tunnel.is_none() || self.inputs.config().aftr.is_some(),
            "only an AFTR has hosts behind a B4"
        );
        ensure!(host.address.is_ipv4() || self.inputs.config().nat64.is_some(), "an IPv6 host needs [nat64]");
        let command = Command::Open(Request::added(protocol, port, internal, new.description));
        let why = match self.submit(Subject::of_command(&command), command).await {
            Ok(Done::Opened { mapping, .. }) => {
                tracing::info!("the administrator has added {}", summary(&mapping));
                return Ok(MappingRow::new(&mapping, Instant::now()));
            }
            Ok(Done::Closed { .. }) => "it was closed at once".to_owned(),
            Err(Refusal::PortTaken | Refusal::PortTakenByOther) => {
                self.table.read(|table| why_taken(table, protocol, port))
            }
            Err(Refusal::Policy) => format!("{} is this gateway's own address, or no host's", host.address),
            Err(refusal) => self.explain(refusal),
        };
        bail!("cannot map {protocol} port {port} to {internal}: {why}")
    }

    pub async fn delete(&self, name: &PublicPort) -> Result<MappingRow> {
        let mapping = self.table.read(|table| find(table, name).cloned())?;
        let what = summary(&mapping);
        ensure!(
            mapping.owner != Owner::Configured,
            "{what} comes from a [[forward]] table: remove it from the file, and reload"
        );
        let outcome = self.submit(Subject::of_mapping("delete", &mapping), Command::Revoke(mapping.id)).await;
        outcome.map_err(|refusal| anyhow!("cannot delete {what}: {}", self.explain(refusal)))?;
        tracing::info!("the administrator has deleted {what}");
        Ok(MappingRow::new(&mapping, Instant::now()))
    }

    pub async fn forget(&self, address: IpAddr) -> Result<Forgotten> {
        let now = Instant::now();
        let mappings: Vec<_> = self.table.read(|table| {
            table.view().forgettable(address.into()).map(|it| MappingRow::new(it, now)).collect()
        });
        let command = Command::Forget(address.into());
        if let Err(refusal) = self.submit(Subject::of_command(&command), command).await {
            return Err(anyhow!("cannot forget {address}: {}", refusal.reason()));
        }
        if !mappings.is_empty() {
            tracing::info!("forgot {address} and its mappings ({})", mappings.len());
        }
        Ok(Forgotten { address, mappings })
    }

    /// The administrator's commands are counted and shown as clients' requests are.
    async fn submit(&self, subject: Subject, command: Command) -> Outcome {
        let outcome = self.table.submit(command).await;
        let refusal = outcome.as_ref().err().map(|refusal| refusal.reason());
        self.telemetry
            .decided("admin", Ipv4Addr::LOCALHOST.into(), refusal, || subject.with_outcome(&outcome));
        outcome
    }

    fn explain(&self, refusal: Refusal) -> String {
        match refusal {
            Refusal::Upstream { result, .. } => {
                format!("the next NAT refuses it with {}", ResultCode(result))
            }
            Refusal::UpstreamSilent => "the next NAT's PCP server does not answer".to_owned(),
            Refusal::NoExternalAddress => "the WAN has no address".to_owned(),
            Refusal::Store => {
                format!(
                    "the store cannot be written: {}",
                    self.store_error.borrow().clone().unwrap_or_default()
                )
            }
            other => other.reason().replace('_', " "),
        }
    }
}

fn find<'a>(table: &'a Table, &PublicPort { protocol, address, port }: &PublicPort) -> Result<&'a Mapping> {
    let protocol = Protocol(protocol);
    let mut named = table.iter().filter(|it| {
        (it.protocol == protocol && it.remote().is_none())
            && it.public_ports().any(|own| own.0 == port)
            && address.is_none_or(|address| address == it.public().ip())
    });
    match (named.next(), named.next()) {
        (Some(mapping), None) => Ok(mapping),
        (Some(one), Some(other)) => {
            bail!("both {} and {} have that port: name the public address too", one.public(), other.public())
        }
        (None, _) => {
            let place = address.map(|address| format!(" of {address}")).unwrap_or_default();
            bail!("no mapping has the public {protocol} port {port}{place}; `portgate mappings` lists them")
        }
    }
}

fn summary(mapping: &Mapping) -> String {
    let Mapping { protocol, internal, description, .. } = mapping;
    let description =
        if description.is_empty() { String::new() } else { format!(" \"{}\"", printable(description)) };
    format!("{protocol} {} to {internal}{description}", mapping.public())
}

fn why_taken(table: &Table, protocol: Protocol, port: Port) -> String {
    match table.view().by_public_port(protocol, port) {
        _ if table.view().has_several_addresses() => {
            "on the host's address it is in use, or in a block that the host cannot have".to_owned()
        }
        Some(rival) if rival.owner == Owner::Configured => {
            format!("a [[forward]] table gives it to {}", rival.internal)
        }
        Some(rival) => format!(
            "{} has it ({}); `portgate mappings delete {protocol} {port}` frees it",
            rival.internal,
            Source::from(&rival.owner)
        ),
        None if !table.view().has_nat() => {
            "that endpoint has a mapping already, or the next NAT has given the port away".to_owned()
        }
        None if table.view().is_relaying() => "the next NAT offers only another port".to_owned(),
        None => {
            format!("a service on this gateway has it, or a flow does; see `portgate sessions --port {port}`")
        }
    }
}
