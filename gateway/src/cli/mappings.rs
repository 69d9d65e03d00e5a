//! `portgate mappings`, `mappings add` and `mappings delete`.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::path::Path;

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{ValueEnum, value_parser};

use super::output::{self, or_none};
use super::selection::{self, Filters};
use super::{ConfigFile, table};
use crate::admin::{self, MappingRow, NewMapping, Pages, PublicPort, Query, Source, Status, UpstreamState};
use crate::config::ConfigError;
use crate::net::Protocol;

/// What PCP can carry upstream (RFC 7220 §2).
const MAX_DESCRIPTION_LEN: usize = 1016;

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    edit: Option<Edit>,
    #[command(flatten)]
    filters: Filters,
    /// Only those that were made this way
    #[arg(long, ignore_case = true, value_delimiter = ',', value_parser = explicit_source())]
    source: Vec<Source>,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(clap::Subcommand)]
enum Edit {
    /// Forward a public port to a host, through the next NAT too, until it is deleted
    Add(Add),
    /// Delete the mapping of a public port, here and upstream, and cut its flows
    Delete(Delete),
}

#[derive(clap::Args)]
struct Add {
    /// tcp or udp
    #[arg(value_parser = tcp_or_udp)]
    protocol: Protocol,
    /// The port that remote hosts will use
    #[arg(value_parser = value_parser!(u16).range(1..))]
    port: u16,
    /// The host, and its port if that is another
    #[arg(value_name = "ADDRESS[:PORT]", value_parser = host)]
    internal: (IpAddr, Option<u16>),
    /// A note to list it with
    #[arg(long, value_name = "TEXT", value_parser = description)]
    description: Option<String>,
    /// On an AFTR: the B4 that the host is behind
    #[arg(long, value_name = "ADDRESS")]
    tunnel: Option<Ipv6Addr>,
}

#[derive(clap::Args)]
struct Delete {
    /// tcp or udp; `all 0` is a DMZ host's mapping
    #[arg(value_parser = selection::protocol)]
    protocol: Protocol,
    /// As in the listing's PUBLIC column
    #[arg(value_name = "[ADDRESS:]PORT", value_parser = public_port)]
    public: (Option<IpAddr>, u16),
}

pub fn run(file: &ConfigFile, args: Args) -> anyhow::Result<()> {
    let (run_dir, selection) = (file.run_dir()?, args.filters.with(args.source));
    match args.edit {
        Some(_) if selection != admin::Selection::default() => {
            Err(ConfigError("filters are for the listing, not for `add` or `delete`".to_owned()).into())
        }
        Some(Edit::Add(new)) => add(&run_dir, new, args.json),
        Some(Edit::Delete(Delete { protocol, public: (address, port) })) => {
            let query = Query::DeleteMapping(PublicPort { protocol: protocol.0, address, port });
            report("deleted", &admin::ask(&run_dir, &query)?, args.json)
        }
        None => {
            let pages = Pages::ask(&run_dir, &Query::ListMappings(selection))?;
            if args.json {
                output::json_array::<MappingRow>(pages)
            } else {
                table::print::<MappingRow, _>(pages)
            }
        }
    }
}

fn add(
    run_dir: &Path,
    Add { protocol, port, internal, description, tunnel }: Add,
    json: bool,
) -> anyhow::Result<()> {
    let internal = SocketAddr::new(internal.0, internal.1.unwrap_or(port));
    if protocol == Protocol::UDP && matches!(port, 5350 | 5351) {
        return Err(ConfigError(format!("udp port {port} is one of PCP's own ports")).into());
    }
    let query = Query::AddMapping(NewMapping { protocol: protocol.0, port, internal, tunnel, description });
    report("added", &admin::ask(run_dir, &query)?, json)?;
    let status = admin::ask::<Status>(run_dir, &Query::Status);
    if status.is_ok_and(|status| status.upstream.state == UpstreamState::Searching) {
        eprintln!("portgate: the port is NOT public yet: no PCP server on the next NAT has answered");
    }
    Ok(())
}

fn report(done: &str, row: &MappingRow, json: bool) -> anyhow::Result<()> {
    if json {
        return output::json(row);
    }
    let MappingRow { protocol, public, external, .. } = row;
    let between = if external == public { String::new() } else { format!(" -> {external}") };
    output::line(format_args!("{done} {protocol} {public}{between} -> {}", internal(row)))
}

fn internal(row: &MappingRow) -> String {
    let scope = match (row.remote, row.ports) {
        (Some(remote), _) => format!(" (to {remote})"),
        (None, 1) => String::new(),
        (None, ports) => format!(" ({ports} ports)"),
    };
    output::internal(&row.internal, row.tunnel) + &scope
}

impl table::Row<9> for MappingRow {
    const HEADER: [&str; 9] =
        ["PROTO", "INTERNAL", "EXTERNAL", "PUBLIC", "SOURCE", "EXPIRES", "PACKETS", "BYTES", "DESCRIPTION"];
    const NUMBERS: &[&str] = &["PACKETS", "BYTES"];

    fn cells(self) -> [String; 9] {
        let note = match (self.enabled, self.configured, self.filters.is_empty()) {
            (false, ..) => " (disabled)",
            (_, true, _) => " (file)",
            (.., false) => " (filtered)",
            _ => "",
        };
        [
            self.protocol.clone(),
            internal(&self),
            if self.pinhole { "pinhole".to_owned() } else { self.external.to_string() },
            if self.awaits_upstream { "not granted".to_owned() } else { self.public.to_string() },
            format!("{}{note}", self.source),
            self.expires_in.map_or_else(|| "never".to_owned(), output::duration),
            or_none(self.packets),
            or_none(self.bytes.map(output::bytes)),
            self.description,
        ]
    }
}

fn explicit_source() -> impl TypedValueParser<Value = Source> {
    PossibleValuesParser::new(["upnp", "pcp", "natpmp", "static"])
        .try_map(|name| Source::from_str(&name, true))
}

fn tcp_or_udp(text: &str) -> Result<Protocol, &'static str> {
    let protocol = selection::protocol(text).ok();
    protocol.filter(|&it| matches!(it, Protocol::TCP | Protocol::UDP)).ok_or("expected tcp or udp")
}

fn host(text: &str) -> Result<(IpAddr, Option<u16>), &'static str> {
    match (text.parse::<SocketAddr>(), text.parse()) {
        (Ok(endpoint), _) if endpoint.port() != 0 => Ok((endpoint.ip(), Some(endpoint.port()))),
        (_, Ok(address)) => Ok((address, None)),
        _ => Err("expected an address, perhaps with a port, as in 192.168.1.10:22 or [2001:db8::10]:22"),
    }
}

fn public_port(text: &str) -> Result<(Option<IpAddr>, u16), &'static str> {
    match (text.parse::<SocketAddr>(), text.parse()) {
        (Ok(endpoint), _) => Ok((Some(endpoint.ip()), endpoint.port())),
        (_, Ok(port)) => Ok((None, port)),
        _ => Err("expected a port, perhaps with its address, as in 203.0.113.1:2222"),
    }
}

fn description(text: &str) -> Result<String, String> {
    let fits = text.len() <= MAX_DESCRIPTION_LEN;
    fits.then(|| text.to_owned()).ok_or(format!("expected at most {MAX_DESCRIPTION_LEN} bytes"))
}
