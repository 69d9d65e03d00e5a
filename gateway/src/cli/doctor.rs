//! `portgate doctor`.

use std::net::{IpAddr, SocketAddr};
use std::process::ExitCode;

use super::{ConfigFile, output, selection};
use crate::doctor::{self, AskedPort, File, Finding};
use crate::host;
use crate::net::Protocol;

#[derive(clap::Args)]
pub struct Args {
    /// Follow one public port to its host, and name the step that stops it: tcp or udp
    #[arg(value_parser = protocol, requires = "port")]
    protocol: Option<Protocol>,
    /// That port; ADDRESS:PORT where several addresses have it
    #[arg(value_parser = endpoint)]
    port: Option<(Option<IpAddr>, u16)>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(file: &ConfigFile, args: &Args) -> anyhow::Result<ExitCode> {
    let run_dir = file.run_dir()?;
    let network = tokio::runtime::Builder::new_current_thread().build()?.block_on(host::read())?;
    let loaded = match file.path {
        Some(_) => File::Named(file.load()),
        None => File::Usual(file.is_used().then(|| file.load())),
    };
    let findings = match args.protocol.zip(args.port) {
        Some((protocol, (address, port))) => {
            doctor::follow(loaded, &run_dir, &network, AskedPort { protocol, address, port })
        }
        None => doctor::examine(loaded, &run_dir, &network),
    };
    let printed = if args.json { output::json(&findings) } else { print(&findings) };
    match printed {
        // The verdict stands, however little of the report was read.
        Err(error) if !error.is::<output::Closed>() => Err(error),
        _ if doctor::has_fault(&findings) => Ok(ExitCode::FAILURE),
        _ => Ok(ExitCode::SUCCESS),
    }
}

fn protocol(text: &str) -> Result<Protocol, &'static str> {
    let named = selection::protocol(text).ok();
    named.filter(|it| [Protocol::TCP, Protocol::UDP].contains(it)).ok_or("expected tcp or udp")
}

fn endpoint(text: &str) -> Result<(Option<IpAddr>, u16), &'static str> {
    let whole = || text.parse().ok().map(|it: SocketAddr| (Some(it.ip().to_canonical()), it.port()));
    let parsed = text.parse().ok().map(|port| (None, port)).or_else(whole);
    parsed
        .filter(|&(_, port)| port != 0)
        .ok_or("expected a port from 1 to 65535, ADDRESS:PORT or [IPV6]:PORT")
}

fn print(findings: &[Finding]) -> anyhow::Result<()> {
    output::columns(findings.iter().map(|finding| {
        let advice = finding.advice.iter().map(|advice| format!("-> {advice}"));
        let lines = finding.message.lines().map(String::from).chain(advice);
        let text = Vec::from_iter(lines.map(|line| output::printable(&line))).join("\n");
        [finding.level.to_string(), finding.check.to_owned(), text]
    }))
}
