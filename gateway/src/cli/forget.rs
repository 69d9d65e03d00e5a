//! `portgate forget`.

use std::net::IpAddr;

use super::{ConfigFile, output};
use crate::admin::{self, Forgotten, Query};

#[derive(clap::Args)]
pub struct Args {
    /// The host's address on the LAN; a B4's stands for every host behind it
    address: IpAddr,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(file: &ConfigFile, args: &Args) -> anyhow::Result<()> {
    let query = Query::Forget { address: args.address };
    let forgotten: Forgotten = admin::ask(&file.run_dir()?, &query)?;
    if args.json {
        return output::json(&forgotten);
    }
    let Forgotten { address, mappings, sessions_left } = forgotten;
    let mappings = output::counted(mappings.len() as u64, "mapping");
    if sessions_left == 0 {
        return output::line(format_args!("forgot {address}: {mappings} deleted"));
    }
    let (sessions, them) =
        (output::counted(sessions_left, "session"), if sessions_left == 1 { "it" } else { "them" });
    output::line(format_args!(
        "{address}: {mappings} deleted, but it still has {sessions}; `portgate sessions delete --host {address}` cuts {them}"
    ))
}
