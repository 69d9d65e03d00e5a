//! `portgate lab`: keeps a lab between commands.

mod capture;
mod origin;
mod report;
mod up;

use std::env;
use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};

use anyhow::{Context, Result};

use self::origin::{Origin, OriginParser};
use crate::config::ConfigError;
use crate::lab::Gateway;
use crate::lab::keeper::{self, Kept, Request};

const MAX_NAME: usize = 64;

#[derive(clap::Args)]
pub struct Args {
    /// The lab's name, for keeping several at once
    #[arg(long, global = true, default_value = "default", value_parser = lab_name)]
    name: String,
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Build a lab, and keep it until `lab down`
    Up {
        /// A built-in scenario, a topology file, or `-` for standard input
        #[arg(value_parser = OriginParser)]
        scenario: Origin,
    },
    /// Check a topology and print it, as its file, a drawing or JSON; needs no root
    Show(report::ShowArgs),
    /// Run a command in one of the lab's hosts
    Exec {
        /// client, home, remote, or another that `lab status` shows
        host: String,
        /// The command and its arguments; `portgate` means this program
        #[arg(required = true, trailing_var_arg = true)]
        command: Vec<OsString>,
    },
    /// Show the lab's hosts, addresses and links, and whether each gateway runs
    Status {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// List the labs that are up
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Write the frames on a link as pcapng, those of the fast path too
    Capture(capture::Args),
    /// Restart a host's portgate, and its `start` commands
    Restart { host: String },
    /// Have a host's portgate apply /run/lab/portgate.toml again
    Reload { host: String },
    /// Take the carrier from a link; addresses and routes stay
    Cut(Ends),
    /// Give a link that was cut its carrier back
    Mend(Ends),
    /// Remove the lab, and end whatever runs in it
    Down,
    /// The background half of `up`
    #[command(hide = true)]
    Keep,
    /// Ends what is left in a lab whose keeper was killed
    #[command(hide = true)]
    Janitor,
}

#[derive(clap::Args)]
struct Ends {
    /// A link that `lab status` shows
    link: String,
    /// Only this host's end, of a link that has more than two
    host: Option<String>,
}

pub fn run(Args { name, action }: Args) -> Result<ExitCode> {
    match action {
        Action::Up { scenario } => up::up(&name, &scenario)?,
        Action::Show(args) => report::show(&name, args)?,
        Action::Exec { host, command } => return exec(&Kept::find(&name)?, &host, &command),
        Action::Status { json } => report::status(&name, json)?,
        Action::List { json } => report::list(json)?,
        Action::Capture(args) => return capture::run(&name, &args),
        Action::Restart { host } => restart(&name, host)?,
        Action::Reload { host } => return reload(&name, &host),
        Action::Cut(ends) => set_cut(&name, ends, true)?,
        Action::Mend(ends) => set_cut(&name, ends, false)?,
        Action::Down => keeper::take_down(&name)?,
        Action::Keep => return up::keep(&name),
        Action::Janitor => keeper::end_after_keeper(&name)?,
    }
    Ok(ExitCode::SUCCESS)
}

/// Becomes the command, so that its exit status, terminal and signals are the user's.
fn exec(kept: &Kept, host: &str, command: &[OsString]) -> Result<ExitCode> {
    let (program, arguments) = command.split_first().context("no command was given")?;
    let program = if program == "portgate" { env::current_exe()?.into() } else { program.clone() };
    kept.namespace_of(host)?.enter().with_context(|| format!("cannot enter {host}"))?;
    Err(Command::new(&program).args(arguments).exec())
        .with_context(|| format!("cannot run {}", program.display()))
}

fn restart(name: &str, host: String) -> Result<()> {
    Kept::find(name)?.host(&host)?;
    keeper::order(name, &Request::Restart { host })
}

fn reload(name: &str, host: &str) -> Result<ExitCode> {
    let kept = Kept::find(name)?;
    kept.host(host)?.gateway.ok_or_else(|| ConfigError(format!("{host} runs no portgate")))?;
    exec(&kept, host, &["portgate", "reload", "--config", Gateway::CONFIG].map(OsString::from))
}

fn set_cut(name: &str, Ends { link, host }: Ends, is_cut: bool) -> Result<()> {
    Kept::find(name)?.require_end(&link, host.as_deref())?;
    keeper::order(name, &Request::Cut { link, host, is_cut })
}

fn lab_name(text: &str) -> Result<String, String> {
    let is_plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    if is_plain && (1..=MAX_NAME).contains(&text.len()) {
        Ok(text.into())
    } else {
        Err(format!("use 1 to {MAX_NAME} letters, digits, dots, dashes and underscores"))
    }
}
