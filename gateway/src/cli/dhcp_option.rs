//! `portgate dhcp-option`.

use anyhow::Context;

use super::{ConfigFile, output};
use crate::admin::dhcp::{self, Version};
use crate::admin::{self, NoDaemon, Query};
use crate::config::ConfigError;
use crate::wire;

#[derive(clap::Args)]
pub struct Args {
    version: Version,
    /// The interface that has the lease; only the WAN's counts
    #[arg(value_parser = interface)]
    interface: String,
    /// The option's data in hexadecimal, once for each instance; none if the lease has none, or has ended
    #[arg(value_parser = octets)]
    data: Vec<Vec<u8>>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(file: &ConfigFile, args: &Args) -> anyhow::Result<()> {
    let instances: Vec<_> = args.data.iter().filter(|data| !data.is_empty()).cloned().collect();
    let servers = match args.version {
        // RFC 3396: the instances are the parts of one long option.
        Version::V4 => wire::dhcp::v4_servers(&instances.concat()),
        Version::V6 => wire::dhcp::v6_servers(&instances),
    };
    let servers = servers.map_err(|why| ConfigError(format!("the PCP server option is malformed: {why}")))?;
    let run_dir = file.run_dir()?;
    dhcp::save(&run_dir, &args.interface, args.version, &servers)
        .with_context(|| format!("cannot write in the run_dir {}", run_dir.display()))?;
    match admin::ask::<()>(&run_dir, &Query::RereadDhcp) {
        // It reads the servers when it starts.
        Err(error) if error.is::<NoDaemon>() => {}
        told => told?,
    }
    if args.json {
        return output::json(&serde_json::json!({ "interface": args.interface, "servers": servers }));
    }
    servers.iter().try_for_each(|server| {
        let addresses: Vec<_> = server.iter().map(ToString::to_string).collect();
        output::line(format_args!("PCP server on {}: {}", args.interface, addresses.join(", ")))
    })
}

fn interface(name: &str) -> Result<String, &'static str> {
    let valid = (1..libc::IFNAMSIZ).contains(&name.len()) && !name.contains('/');
    valid.then(|| name.to_owned()).ok_or("this cannot be an interface's name")
}

/// `4:64:40:0:1` as dhclient writes it, or `0464400001` as other clients do.
fn octets(text: &str) -> Result<Vec<u8>, &'static str> {
    let parts: Vec<_> = if text.contains(':') {
        text.as_bytes().split(|&byte| byte == b':').collect()
    } else {
        text.as_bytes().chunks(2).collect()
    };
    let digit = |byte: &u8| char::from(*byte).to_digit(16).map(|digit| digit as u8);
    let octet = |part: &[u8]| match part {
        [low] if text.contains(':') => digit(low),
        [high, low] => Some(digit(high)? << 4 | digit(low)?),
        _ => None,
    };
    parts.into_iter().map(octet).collect::<Option<_>>().ok_or("expected octets such as 04:64:40:00:01")
}
