//! `portgate lab show`, `status` and `list`.

use anyhow::{Context, Result};
use serde::Serialize;

use super::origin::{Origin, OriginParser};
use crate::cli::output;
use crate::lab::keeper::{self, Kept, Starting, Status};
use crate::lab::layout::{Daemon, Layout};
use crate::lab::{drawing, require_root};

#[derive(clap::Args)]
pub struct ShowArgs {
    /// A built-in scenario, a topology file, or `-` for standard input; without one, the lab that is up
    #[arg(value_parser = OriginParser)]
    scenario: Option<Origin>,
    /// Draw the topology as SVG
    #[arg(long, conflicts_with = "json")]
    svg: bool,
    /// Print the hosts and links as JSON, with every count expanded
    #[arg(long)]
    json: bool,
}

/// A row of `lab list`. Of a lab that is starting, only the name and the keeper are known.
#[derive(Default, Serialize)]
struct Listed {
    name: String,
    state: &'static str,
    pid: u32,
    scenario: Option<String>,
    hosts: Option<usize>,
    gateways: Option<usize>,
    stopped_gateways: Option<usize>,
}

pub fn show(name: &str, args: ShowArgs) -> Result<()> {
    let (layout, file) = match args.scenario {
        Some(origin) => {
            let file = origin.read()?;
            (Layout::of(&file.parse()?), file)
        }
        None => {
            let kept = Kept::find(name)?;
            (kept.status.layout, kept.file.context("an older portgate keeps this lab: name its scenario")?)
        }
    };
    match (args.svg, args.json) {
        (true, _) => output::text(&drawing::svg(&layout, &file.name)),
        (_, true) => output::json(&layout),
        _ => output::text(&file.text),
    }
}

pub fn status(name: &str, json: bool) -> Result<()> {
    let status = Kept::find(name)?.status;
    if json { output::json(&status) } else { describe(&status) }
}

pub fn describe(Status { name, scenario, layout, notes, .. }: &Status) -> Result<()> {
    output::line(format_args!("The lab '{name}' is up, from {}:\n\n{layout}", output::printable(scenario)))?;
    output::text(&format!("Links:\n{}", layout.describe_links()))?;
    let troubles = layout.describe_troubles();
    if !troubles.is_empty() {
        output::text(&format!("\n{troubles}"))?;
    }
    notes.iter().try_for_each(|note| output::line(format_args!("\nNote: {note}.")))
}

pub fn list(json: bool) -> Result<()> {
    require_root()?;
    let labs = Vec::from_iter(keeper::names()?.into_iter().filter_map(listed));
    if json {
        return output::json(&labs);
    } else if labs.is_empty() {
        return output::line("No lab is up.");
    }
    let rows = labs.into_iter().map(|lab| {
        let stopped =
            lab.stopped_gateways.filter(|&count| count > 0).map(|count| format!(", {count} stopped"));
        let gateways = output::or_none(lab.gateways) + &stopped.unwrap_or_default();
        let scenario = output::printable(&output::or_none(lab.scenario)).to_string();
        [lab.name, lab.state.into(), output::or_none(lab.hosts), gateways, lab.pid.to_string(), scenario]
    });
    output::columns(
        [["NAME", "STATE", "HOSTS", "GATEWAYS", "KEEPER", "FROM"].map(String::from)].into_iter().chain(rows),
    )
}

/// `None` if the lab has gone meanwhile, or if the socket is another user's.
fn listed(name: String) -> Option<Listed> {
    match Kept::find(&name) {
        Ok(Kept { status: Status { scenario, pid, layout, .. }, .. }) => {
            let gateways = Vec::from_iter(layout.hosts.iter().filter_map(|host| host.gateway));
            Some(Listed {
                name,
                state: "up",
                pid,
                scenario: Some(scenario),
                hosts: Some(layout.hosts.len()),
                gateways: Some(gateways.len()),
                stopped_gateways: Some(gateways.iter().filter(|&&it| it == Daemon::Stopped).count()),
            })
        }
        Err(error) => Some(Listed {
            name,
            state: "starting",
            pid: error.downcast_ref::<Starting>()?.pid,
            ..Listed::default()
        }),
    }
}
