//! `portgate lab up`, and the keeper that it leaves in the background.
//!
//! `up` sends the topology to the keeper's standard input, and holds that open while it waits. So the keeper sees at once
//! if `up` is interrupted.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::fd::{AsFd, RawFd};
use std::process::{Command, ExitCode, Stdio};
use std::{env, fs};

use anyhow::{Context, Result, bail};

use super::origin::Origin;
use super::report;
use crate::cli::output;
use crate::lab::keeper::{Keeper, Kept, require_memory};
use crate::lab::require_root;

/// The keeper's first line when it has built its lab. Anything else is its reason for failing.
const READY: &str = "ready\n";

pub fn up(name: &str, origin: &Origin) -> Result<()> {
    let file = origin.read()?;
    require_memory(&file.parse()?, &file.name)?;
    require_root()?;
    let mut keeper = Command::new(env::current_exe()?)
        .args(["lab", "keep", &format!("--name={name}")])
        .current_dir(origin.folder())
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .context("cannot start the lab's keeper")?;
    let mut input = keeper.stdin.take().context("the keeper has no input")?;
    input
        .write_all((serde_json::to_string(&file)? + "\n").as_bytes())
        .context("the lab's keeper has ended")?;
    let mut report = BufReader::new(keeper.stdout.take().context("the keeper has no output")?);
    let mut answer = String::new();
    report.read_line(&mut answer)?;
    if answer != READY {
        report.read_to_string(&mut answer)?;
        let ending = keeper.wait()?;
        bail!(if answer.is_empty() { format!("the lab's keeper ended with {ending}") } else { answer });
    }
    let status = Kept::find(name)?.status;
    report::describe(&status)?;
    let hosts = &status.layout.hosts;
    let example = match hosts.iter().find(|host| host.gateway.is_some()) {
        Some(gateway) => format!("{} -- portgate status", gateway.name),
        None => format!("{} -- ip address", hosts.first().map_or("HOST", |host| &host.name)),
    };
    output::line(format!("\nTry: portgate lab exec --name {name} {example}").replace(" --name default ", " "))
}

pub fn keep(name: &str) -> Result<ExitCode> {
    nix::unistd::setsid().context("cannot leave the terminal")?;
    close_inherited()?;
    let mut line = String::new();
    io::stdin().read_line(&mut line)?;
    match Keeper::new(name, serde_json::from_str(&line)?, &env::current_exe()?, io::stdin().as_fd()) {
        Ok(keeper) => {
            // If `up` was interrupted, this fails, and the lab that nobody waits for goes away.
            io::stdout().write_all(READY.as_bytes())?;
            keeper.serve().map(|()| ExitCode::SUCCESS)
        }
        Err(error) => Ok(write!(io::stdout(), "{error:#}").map(|()| ExitCode::FAILURE)?),
    }
}

/// Whoever ran `up` may wait for a pipe or a lock that it has passed down, as `perf record` and `flock` do.
fn close_inherited() -> io::Result<()> {
    let names = fs::read_dir("/proc/self/fd")?.flatten().map(|entry| entry.file_name());
    let open = Vec::from_iter(names.filter_map(|name| name.to_str()?.parse::<RawFd>().ok()));
    for descriptor in open.into_iter().filter(|&descriptor| descriptor > libc::STDERR_FILENO) {
        // One of them was the listing's own, and is closed already.
        let _ = nix::unistd::close(descriptor);
    }
    Ok(())
}
