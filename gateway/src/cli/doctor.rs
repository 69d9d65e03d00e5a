//! `portgate doctor`.

use std::process::ExitCode;

use super::{ConfigFile, output};
use crate::doctor::{self, Finding, Level};
use crate::host;

#[derive(clap::Args)]
pub struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(file: &ConfigFile, args: &Args) -> anyhow::Result<ExitCode> {
    let run_dir = file.run_dir()?;
    let network = tokio::runtime::Builder::new_current_thread().build()?.block_on(host::read())?;
    let findings = doctor::examine(file.is_used().then(|| file.load()), &run_dir, &network);
    let printed = if args.json { output::json(&findings) } else { print(&findings) };
    match printed {
        // The verdict stands, however little of the report was read.
        Err(error) if !error.is::<output::Closed>() => Err(error),
        _ if findings.iter().any(|finding| finding.level == Level::Fault) => Ok(ExitCode::FAILURE),
        _ => Ok(ExitCode::SUCCESS),
    }
}

fn print(findings: &[Finding]) -> anyhow::Result<()> {
    output::columns(findings.iter().map(|finding| {
        let advice = finding.advice.iter().map(|advice| format!("-> {advice}"));
        let lines = finding.message.lines().map(String::from).chain(advice);
        let text = Vec::from_iter(lines.map(|line| output::printable(&line))).join("\n");
        [finding.level.to_string(), finding.check.to_owned(), text]
    }))
}
