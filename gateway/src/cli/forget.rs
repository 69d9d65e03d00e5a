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
    let count = forgotten.mappings.len();
    let plural = if count == 1 { "" } else { "s" };
    output::line(format_args!("forgot {}: {count} mapping{plural} deleted", forgotten.address))
}
