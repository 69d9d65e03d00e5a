//! `portgate mappings`.

use std::time::Duration;

use super::{ConfigFile, output};
use crate::admin::{self, MappingRow, Query};

#[derive(clap::Args)]
pub struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(file: &ConfigFile, args: &Args) -> anyhow::Result<()> {
    let mappings: Vec<MappingRow> = admin::ask(&file.run_dir()?, &Query::Mappings)?;
    if args.json {
        return output::json(&mappings);
    }
    let header = ["PROTOCOL", "INTERNAL", "EXTERNAL", "PUBLIC", "SOURCE", "EXPIRES", "DESCRIPTION"];
    output::columns([header.map(String::from)].into_iter().chain(mappings.into_iter().map(row)))
}

fn row(mapping: MappingRow) -> [String; 7] {
    let expires = mapping.expires_in.map(|seconds| humantime::format_duration(Duration::from_secs(seconds)));
    let scope = match (mapping.remote, mapping.ports) {
        (Some(remote), _) => format!(" (to {remote})"),
        (None, 1) => String::new(),
        (None, ports) => format!(" ({ports} ports)"),
    };
    let tunnel = mapping.tunnel.map(|b4| format!(" behind {b4}")).unwrap_or_default();
    [
        mapping.protocol,
        mapping.internal + &tunnel + &scope,
        if mapping.pinhole { "pinhole".to_owned() } else { mapping.external.to_string() },
        mapping.public.to_string(),
        if mapping.enabled { mapping.source } else { format!("{} (disabled)", mapping.source) },
        expires.map_or_else(|| "never".to_owned(), |left| left.to_string()),
        output::printable(&mapping.description),
    ]
}
