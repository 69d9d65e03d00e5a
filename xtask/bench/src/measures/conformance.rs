//! How each gateway behaves, by RFC 4787's numbers, and how it answers PCP, NAT-PMP and UPnP.

use std::{panic, thread};

use anyhow::{Context, Result};

use crate::conformance::{self, Ends, Sheet};
use crate::report::{Findings, Table};
use crate::rig::Rig;
use crate::subject::{self, Subject};

pub fn measure(rig: &Rig) -> Result<Findings> {
    // The watch keeps about 80 sockets open for each gateway.
    gateway::lab::allow_many_descriptors()?;
    let mut gateways = Vec::new();
    for kind in rig.kinds() {
        for subject in subject::for_sockets(rig, kind)? {
            gateways.push((blame(&subject, Ends::prepare(&subject, kind))?, subject));
        }
    }
    let (idle, watch) = (rig.idle, humantime::format_duration(rig.idle));
    rig.doing(format!("watching idle mappings for {watch}"));
    let sheets = thread::scope(|scope| {
        let runs = Vec::from_iter(
            gateways.iter().map(|(ends, _)| scope.spawn(move || conformance::examine(ends, idle))),
        );
        let outcomes =
            runs.into_iter().map(|run| run.join().unwrap_or_else(|cause| panic::resume_unwind(cause)));
        outcomes.zip(&gateways).map(|(sheet, (_, subject))| blame(subject, sheet)).collect::<Result<Vec<_>>>()
    })?;
    let mut findings = Findings::new(format!(
        "UDP through each gateway, as sockets at four addresses inside and two outside see it. REQ numbers are RFC \
         4787's. Idle mappings were watched for {watch}. A requirement is *met*, or the gateway *departs* from it, or \
         it was *not seen* either way. A cell without a verdict shows a choice that is the gateway's own."
    ));
    for kind in rig.kinds() {
        let columns = Vec::from_iter(gateways.iter().zip(&sheets).filter(|((ends, _), _)| ends.kind == kind));
        let rows = columns.iter().take(1).flat_map(|(_, sheet)| Sheet::rows(sheet));
        let table = Table::new(&kind.id(), &format!("{kind}, behaviour"), rows);
        let add = |table: Table, ((_, Subject { name, .. }), sheet): (&(Ends, Subject), &Sheet)| {
            // In JSON, a row has its own name under this key.
            table.column(if name == "name" { "name (--nat)" } else { name }, name, sheet.cells())
        };
        findings.tables.push(columns.into_iter().fold(table, add));
    }
    Ok(findings)
}

/// A foreign NAT that is blamed is left out, and the others are examined without it.
fn blame<T>(subject: &Subject, outcome: Result<T>) -> Result<T> {
    match subject.contender {
        Some(contender) => outcome.context(contender.blame(subject.name.clone())),
        None => outcome.context(subject.name.clone()),
    }
}
