//! `portgate failover`.

use super::{ConfigFile, output};
use crate::admin::{self, Failover, Query};

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    step: Failover,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
}

pub fn run(file: &ConfigFile, args: &Args) -> anyhow::Result<()> {
    let outcome = admin::ask::<()>(&file.run_dir()?, &Query::Failover { step: args.step });
    if args.json {
        let error = outcome.as_ref().err().map(|error| format!("{error:#}"));
        output::json(&serde_json::json!({ "ok": outcome.is_ok(), "error": error }))?;
    }
    outcome
}
