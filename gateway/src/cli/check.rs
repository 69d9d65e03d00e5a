//! `portgate check`.

use std::process::ExitCode;

use super::{BAD_USAGE, ConfigFile, output};

#[derive(clap::Args)]
pub struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// Judges the file alone, so that it can be checked on another machine and without privileges.
pub fn run(file: &ConfigFile, args: &Args) -> anyhow::Result<ExitCode> {
    let loaded = file.load();
    if args.json {
        let error = loaded.as_ref().err().map(ToString::to_string);
        output::json(&serde_json::json!({ "valid": loaded.is_ok(), "error": error }))?;
        return Ok(if loaded.is_ok() { ExitCode::SUCCESS } else { ExitCode::from(BAD_USAGE) });
    }
    let config = loaded?;
    output::line(format_args!(
        "valid: WAN {}, LAN {}",
        Vec::from_iter(config.wans().map(|wan| wan.interface.as_str())).join(", "),
        config.lan.interfaces.join(", ")
    ))?;
    Ok(ExitCode::SUCCESS)
}
