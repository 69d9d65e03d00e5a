//! The command line: one file a command.

mod capture;
mod capture_file;
mod check;
mod demo;
mod detach;
mod dhcp_option;
mod doctor;
mod failover;
mod forget;
mod hosts;
mod import;
mod lab;
mod log_rate;
mod manuals;
mod mappings;
mod monitor;
mod output;
mod pcp;
mod probe;
mod reload;
mod run;
mod selection;
mod sessions;
mod status;
mod table;
mod whois;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Parser;

use crate::config::{Config, ConfigError, DEFAULT_PATH};

/// A NAT gateway in eBPF, with UPnP IGD, PCP and NAT-PMP, that opens ports through a carrier's NAT too.
#[derive(Parser)]
#[command(name = "portgate", version)]
struct Cli {
    #[command(flatten)]
    file: ConfigFile,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Run the gateway in the foreground; after it exits, the kernel goes on forwarding
    Run(run::Args),
    /// Remove the pinned programs and maps, and whatever else `run` changed on the host
    Detach,
    /// Validate the configuration file
    Check(check::Args),
    /// Have the daemon apply its file again, and wait for the outcome
    Reload(reload::Args),
    /// Show the running gateway's addresses, hooks and counters
    Status(status::Args),
    /// List the explicit mappings, or add or delete one
    Mappings(mappings::Args),
    /// List the flows that pass through the gateway, or cut them
    Sessions(sessions::Args),
    /// Show who uses the line: each internal host's totals and rates, busiest first
    Hosts(hosts::Args),
    /// Write the packets that pass, before and after translation and on every path, as pcapng
    Capture(capture::Args),
    /// Show each request with its outcome, and each dropped packet with its reason, as they happen
    Monitor(monitor::Args),
    /// Find what keeps the gateway from forwarding or a port from opening; exits 1 on a fault
    Doctor(doctor::Args),
    /// Drop a host's dynamic mappings, here and upstream, and cut its flows; static forwards stay
    Forget(forget::Args),
    /// Name the subscriber behind an external port, now or at a past time
    Whois(whois::Args),
    /// Check a gateway's health, or tell it of its role; keepalived and BIRD's watcher call this
    Failover(failover::Args),
    /// Take the PCP servers, the AFTR or the softwire's rules from a DHCP lease; the DHCP client's hook calls this
    DhcpOption(dhcp_option::Args),
    /// Ask any PCP server for a mapping; needs no daemon and no root
    Pcp(pcp::Args),
    /// Find out whether the router opens ports by PCP, NAT-PMP or UPnP, and what lies beyond it; needs no daemon and no root
    Probe(probe::Args),
    /// Turn another program's configuration into portgate's
    #[command(subcommand)]
    Import(import::Source),
    /// Build a lab, show a scenario working, and remove the lab
    Demo(demo::Args),
    /// Keep a lab of network namespaces to experiment in
    Lab(lab::Args),
    /// Write the man pages, and completions for bash, zsh and fish
    Manuals(manuals::Args),
}

#[derive(clap::Args)]
struct ConfigFile {
    /// The configuration file, which also says where the daemon is [default: /etc/portgate/portgate.toml]
    #[arg(long = "config", global = true, value_name = "FILE")]
    path: Option<PathBuf>,
}

impl ConfigFile {
    fn path(&self) -> &Path {
        self.path.as_deref().unwrap_or(Path::new(DEFAULT_PATH))
    }

    fn load(&self) -> Result<Config, ConfigError> {
        Config::load(self.path())
    }

    /// It was named, or is in the usual place.
    fn is_used(&self) -> bool {
        self.path.is_some() || self.path().exists()
    }

    /// For finding a daemon, which `run --wan --lan` may have started without any file.
    fn load_or_default(&self) -> Result<Config, ConfigError> {
        if self.is_used() { Config::load_without_bindings(self.path()) } else { Ok(Config::default()) }
    }

    /// A daemon goes on when its file has been spoilt, and must still be found.
    fn run_dir(&self) -> Result<PathBuf, ConfigError> {
        self.load_or_default().map(|config| config.run_dir).or_else(|error| {
            Config::salvage_run_dir(self.path())
                .filter(|dir| crate::admin::socket_path(dir).exists())
                .ok_or(error)
        })
    }
}

/// Runs the `portgate` program. Exit status: 0 done, 1 failed, 2 bad usage or configuration.
pub fn main() -> ExitCode {
    if let Some(status) = crate::lab::supervise_if_asked() {
        return status;
    }
    let Cli { file, command } = Cli::parse();
    let done = |()| ExitCode::SUCCESS;
    let result = match command {
        Command::Run(args) => run::run(&file, args).map(done),
        Command::Detach => detach::run(&file).map(done),
        Command::Check(args) => check::run(&file, &args),
        Command::Status(args) => status::run(&file, &args).map(done),
        Command::Mappings(args) => mappings::run(&file, args).map(done),
        Command::Sessions(args) => sessions::run(&file, args),
        Command::Reload(args) => reload::run(&file, &args),
        Command::Hosts(args) => hosts::run(&file, &args).map(done),
        Command::Capture(args) => capture::run(&file, args),
        Command::Monitor(args) => monitor::run(&file, args).map(done),
        Command::Forget(args) => forget::run(&file, &args).map(done),
        Command::Whois(args) => whois::run(&file, &args),
        Command::Failover(args) => failover::run(&file, &args).map(done),
        Command::DhcpOption(args) => dhcp_option::run(&file, &args).map(done),
        Command::Doctor(args) => doctor::run(&file, &args),
        Command::Pcp(args) => pcp::run(args),
        Command::Probe(args) => probe::run(&args),
        Command::Import(source) => import::run(&file, source).map(done),
        Command::Demo(args) => demo::run(args),
        Command::Lab(args) => lab::run(args),
        Command::Manuals(args) => manuals::run(&args).map(done),
    };
    result.unwrap_or_else(|error| {
        // The reader has seen enough, as `head` has.
        if error.is::<output::Closed>() {
            return ExitCode::SUCCESS;
        }
        eprintln!("portgate: {error:#}");
        if error.is::<ConfigError>() { ExitCode::from(BAD_USAGE) } else { ExitCode::FAILURE }
    })
}

const BAD_USAGE: u8 = 2;

/// For bad usage that the parser cannot see.
fn refuse(reason: &str) -> anyhow::Result<ExitCode> {
    eprintln!("portgate: {reason}");
    Ok(ExitCode::from(BAD_USAGE))
}
