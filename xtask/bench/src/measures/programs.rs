//! The size of each eBPF program, and what it costs the verifier.

use anyhow::{Context, Result};
use gateway::lab::{AFTR, Gateway, Topology};
use serde::Deserialize;

use crate::daemon;
use crate::report::Bound::AtMost;
use crate::report::{Cell, Findings, Table};
use crate::rig::Rig;

/// The verifier gives up after walking this many instructions.
const VERIFIER_LIMIT: f64 = 1e6;
const INSTRUCTION_BYTES: u64 = 8;

/// As bpftool prints it, which finds the whole name where the kernel keeps 15 letters.
#[derive(Deserialize)]
struct Program {
    name: String,
    bytes_xlated: u64,
    #[serde(default)]
    bytes_jited: u64,
    #[serde(skip)]
    verified: u64,
}

pub fn measure(rig: &Rig) -> Result<Findings> {
    let mut findings = Findings::new(
        "The programs as this kernel has loaded them, without the code of features that are off.",
    );
    let everything = format!("[nat64]\n[firewall6]\n[aftr]\naddress = '{AFTR}'");
    let mut most = 0;
    for (id, title, config) in
        [("nat44", "NAT44 alone", ""), ("all", "With NAT64, the AFTR and the IPv6 firewall", &everything)]
    {
        rig.doing(title);
        let lab = Topology::home()
            .config("home", "datapath.mode = 'xdp'")
            .config("home", config)
            .build(&rig.portgate)?;
        lab.host("home").add_address("lan", &format!("{AFTR}/64"))?;
        lab.gateway("home").start()?;
        let programs = loaded(lab.gateway("home"))?;
        most = programs.iter().map(|it| it.verified).fold(most, u64::max);
        findings.tables.push(table(id, title, &programs));
    }
    findings.goal(
        "The verifier's most work, % of its limit",
        most as f64 * 100.0 / VERIFIER_LIMIT,
        AtMost(25.0),
    );
    Ok(findings)
}

fn loaded(gateway: &Gateway) -> Result<Vec<Program>> {
    let mut programs = Vec::new();
    for (id, fields) in daemon::programs(gateway)? {
        let json = gateway.host().output("bpftool", &["--json", "prog", "show", "id", &id.to_string()])?;
        let verified =
            *fields.get("verified_insns").context("the kernel does not report its verifier's work")?;
        programs.push(Program { verified, ..serde_json::from_str(&json)? });
    }
    programs.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(programs)
}

fn table(id: &str, title: &str, programs: &[Program]) -> Table {
    let share = |program: &Program| Cell::Share(Some(program.verified as f64 / VERIFIER_LIMIT));
    Table::new(id, title, programs.iter().map(|it| &it.name))
        .column("instructions", "Instructions", programs.iter().map(|it| it.bytes_xlated / INSTRUCTION_BYTES))
        .column("machine_code_bytes", "Machine code, bytes", programs.iter().map(|it| it.bytes_jited))
        .column("verified_instructions", "Instructions verified", programs.iter().map(|it| it.verified))
        .plotted()
        .column("share_of_limit", "Of the limit", programs.iter().map(share))
}
