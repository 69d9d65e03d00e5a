//! `portgate mappings`, `mappings add` and `mappings delete`.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::path::Path;

use clap::ValueEnum;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use ipnet::{IpNet, Ipv4Net};

use super::output::{self, or_none};
use super::selection::{self, Filters};
use super::{ConfigFile, table};
use crate::admin::{self, MappingRow, NewMapping, Pages, PublicPort, Query, Source, Status, UpstreamState};
use crate::config::{
    ConfigError, Destination, Forward, ForwardProtocol, MAX_DESCRIPTION_LEN, parse_ports, parse_prefix,
};
use crate::net::Protocol;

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
    /// tcp, udp, tcp+udp, or all: for the DMZ host, or with --external-address for one-to-one NAT
    #[arg(value_parser = forwarded)]
    protocol: ForwardProtocol,
    /// The port that remote hosts will use, or a range of them; left out with `all`
    #[arg(value_name = "PORT[-PORT]")]
    port: String,
    /// The host, and its first port if that is another
    #[arg(value_name = "ADDRESS[:PORT]")]
    internal: Option<Destination>,
    /// Only on this address, in place of every uplink's
    #[arg(long, value_name = "ADDRESS")]
    external_address: Option<Ipv4Addr>,
    /// Only for these remote hosts
    #[arg(long, value_name = "ADDRESS[/LENGTH]", value_parser = peers, value_delimiter = ',')]
    from: Vec<Ipv4Net>,
    /// A note to list it with
    #[arg(long, value_name = "TEXT", value_parser = description)]
    description: Option<String>,
    /// On an AFTR: the B4 that the host is behind
    #[arg(long, value_name = "ADDRESS")]
    tunnel: Option<Ipv6Addr>,
}

#[derive(clap::Args)]
struct Delete {
    /// tcp, udp, tcp+udp, or all
    #[arg(value_parser = protocols)]
    protocol: Protocols,
    /// As in the listing's PUBLIC column. Any port of a range names it. With `all`, the address alone will do
    #[arg(value_name = "[ADDRESS:]PORT", value_parser = public_port)]
    public: Option<(Option<IpAddr>, u16)>,
}

#[derive(Clone)]
struct Protocols(Vec<Protocol>);

pub fn run(file: &ConfigFile, args: Args) -> anyhow::Result<()> {
    let (run_dir, selection) = (file.run_dir()?, args.filters.with(args.source));
    match args.edit {
        Some(_) if selection != admin::Selection::default() => {
            Err(ConfigError("filters are for the listing, not for `add` or `delete`".to_owned()).into())
        }
        Some(Edit::Add(new)) => add(&run_dir, new, args.json),
        Some(Edit::Delete(old)) => delete(&run_dir, old, args.json),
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

fn usage(message: impl Into<String>) -> anyhow::Error {
    ConfigError(message.into()).into()
}

impl Add {
    /// The public ports, which are zero for every port, and the host.
    fn ends(&self) -> anyhow::Result<(RangeInclusive<u16>, Destination)> {
        let (ports, internal) = match (self.protocol, self.internal) {
            (ForwardProtocol::All, None) => (0..=0, self.port.parse().map_err(usage)?),
            (ForwardProtocol::All, Some(_)) => return Err(usage("`all` takes no port: name only the host")),
            (_, None) => return Err(usage("name the port, and then the host's ADDRESS[:PORT]")),
            (_, Some(internal)) => (parse_ports(&self.port).map_err(usage)?, internal),
        };
        let forward = Forward {
            protocol: self.protocol,
            external_port: (self.protocol != ForwardProtocol::All).then(|| ports.clone()),
            external_address: self.external_address,
            internal,
            from: Ipv4Net::aggregate(&self.from),
            description: String::new(),
        };
        let name = |key: &str| match key {
            "external_port" => format!("port {}", self.port),
            "internal" => "the host".to_owned(),
            flag => format!("--{}", flag.replace('_', "-")),
        };
        forward.check_alone(name).map_err(|fault| usage(fault.message))?;
        Ok((ports, internal))
    }
}

fn add(run_dir: &Path, new: Add, json: bool) -> anyhow::Result<()> {
    let (ports, internal) = new.ends()?;
    let (port, mut rows) = (*ports.start(), Vec::<MappingRow>::new());
    let is_listed = |protocol: &Protocol| -> anyhow::Result<bool> {
        let selection = admin::Selection {
            ports: vec![ports.clone()],
            protocols: vec![protocol.name()],
            ..Default::default()
        };
        let rows = Pages::ask(run_dir, &Query::ListMappings(selection))?.all::<MappingRow>()?;
        let is_it = |it: &MappingRow| {
            it.public.port() == port && new.external_address.is_none_or(|own| it.external.ip() == own)
        };
        Ok(rows.iter().any(is_it))
    };
    // If UDP is refused, TCP is undone, unless it was there before.
    let is_undone = new.protocol == ForwardProtocol::Both && !is_listed(&Protocol::TCP)?;
    for protocol in new.protocol.each() {
        let query = Query::AddMapping(NewMapping {
            protocol: protocol.0,
            port,
            internal: SocketAddr::new(internal.address, internal.first_port.unwrap_or(port)),
            tunnel: new.tunnel,
            description: new.description.clone(),
            last_port: Some(*ports.end()),
            external_address: new.external_address,
            from: new.from.clone(),
        });
        let added = admin::ask(run_dir, &query);
        if let Some(first) = rows.first().filter(|_| added.is_err() && is_undone) {
            let name = PublicPort { protocol: Protocol::TCP.0, address: Some(first.public.ip()), port };
            admin::ask::<MappingRow>(run_dir, &Query::DeleteMapping(name))?;
        }
        rows.push(added?);
    }
    report("added", &rows, json)?;
    if let Some(reason) = rows.iter().find_map(|row| row.reason.as_ref()) {
        eprintln!("portgate: warning: {reason}");
    }
    let status = admin::ask::<Status>(run_dir, &Query::Status);
    if status.is_ok_and(|status| status.upstream.state == UpstreamState::Searching) {
        eprintln!("portgate: the port is NOT public yet: no PCP server on the next NAT has answered");
    }
    Ok(())
}

fn delete(
    run_dir: &Path,
    Delete { protocol: Protocols(protocols), public }: Delete,
    json: bool,
) -> anyhow::Result<()> {
    let whole = (protocols == [Protocol::ALL]).then_some((None, 0));
    let (address, port) = public.or(whole).ok_or_else(|| usage("name the public [ADDRESS:]PORT"))?;
    let ask = |it: &Protocol| {
        admin::ask(run_dir, &Query::DeleteMapping(PublicPort { protocol: it.0, address, port }))
    };
    let (rows, failures): (Vec<_>, Vec<_>) = protocols.iter().map(ask).partition(Result::is_ok);
    if !rows.is_empty() {
        report("deleted", &Vec::from_iter(rows.into_iter().flatten()), json)?;
    }
    failures.into_iter().try_for_each(|failure| failure.map(drop))
}

/// JSON has an array only for `tcp+udp`.
fn report(done: &str, rows: &[MappingRow], json: bool) -> anyhow::Result<()> {
    match rows {
        [row] if json => output::json(row),
        _ if json => output::json(&rows),
        _ => rows.iter().try_for_each(|row @ MappingRow { protocol, public, external, .. }| {
            let between = if external == public {
                String::new()
            } else {
                format!(" -> {}", ports_from(*external, row))
            };
            output::line(format_args!(
                "{done} {protocol} {}{between} -> {}",
                ports_from(*public, row),
                internal(row)
            ))
        }),
    }
}

/// An outer endpoint, with the last port of a forward's range.
fn ports_from(first: SocketAddr, row: &MappingRow) -> String {
    match row.ports {
        _ if row.is_whole_address() => first.ip().to_string(),
        2.. if row.source == Source::Static => {
            format!("{first}-{}", first.port().saturating_add(row.ports - 1))
        }
        _ => first.to_string(),
    }
}

fn internal(row: &MappingRow) -> String {
    let scope = match (row.remote, row.ports) {
        (Some(remote), _) => format!(" (to {remote})"),
        (None, 1) => String::new(),
        (None, ports) => format!(" ({ports} ports)"),
    };
    output::internal(row.destination(), row.tunnel) + &scope
}

impl table::Row<9> for MappingRow {
    const HEADER: [&str; 9] =
        ["PROTO", "INTERNAL", "EXTERNAL", "PUBLIC", "SOURCE", "EXPIRES", "PACKETS", "BYTES", "DESCRIPTION"];
    const NUMBERS: &[&str] = &["PACKETS", "BYTES"];

    fn cells(self) -> [String; 9] {
        let note = match (self.enabled, self.configured, self.filters.is_empty()) {
            _ if !self.in_force => " (NOT IN FORCE)",
            (false, ..) => " (disabled)",
            (_, true, false) => " (file, filtered)",
            (_, true, _) => " (file)",
            (.., false) => " (filtered)",
            _ => "",
        };
        [
            self.protocol.clone(),
            internal(&self),
            if self.pinhole { "pinhole".to_owned() } else { ports_from(self.external, &self) },
            if self.awaits_upstream { "not granted".to_owned() } else { ports_from(self.public, &self) },
            self.sources() + note,
            self.expires_in.map_or_else(|| "never".to_owned(), output::duration),
            or_none(self.packets),
            or_none(self.bytes.map(output::bytes)),
            match self.reason {
                Some(reason) => format!("{} [{reason}]", self.description).trim_start().to_owned(),
                None => self.description,
            },
        ]
    }
}

fn explicit_source() -> impl TypedValueParser<Value = Source> {
    PossibleValuesParser::new(["upnp", "pcp", "natpmp", "static"])
        .try_map(|name| Source::from_str(&name, true))
}

fn forwarded(text: &str) -> Result<ForwardProtocol, &'static str> {
    match selection::protocol(text) {
        Ok(Protocol::TCP) => Ok(ForwardProtocol::Tcp),
        Ok(Protocol::UDP) => Ok(ForwardProtocol::Udp),
        Ok(Protocol::ALL) => Ok(ForwardProtocol::All),
        _ if text.eq_ignore_ascii_case("tcp+udp") => Ok(ForwardProtocol::Both),
        _ => Err("expected tcp or udp, tcp+udp, or all"),
    }
}

fn protocols(text: &str) -> Result<Protocols, &'static str> {
    let named = forwarded(text).map(|it| it.each().to_vec());
    named.or_else(|_| selection::protocol(text).map(|it| vec![it])).map(Protocols)
}

fn peers(text: &str) -> Result<Ipv4Net, String> {
    if let IpNet::V4(net) = parse_prefix(text)? {
        Ok(net)
    } else {
        Err("expected an IPv4 address or prefix".into())
    }
}

fn public_port(text: &str) -> Result<(Option<IpAddr>, u16), &'static str> {
    // A range is named by its first port.
    let first = text
        .rsplit_once('-')
        .filter(|(_, last)| last.parse::<u16>().is_ok())
        .map_or(text, |(first, _)| first);
    match (first.parse::<SocketAddr>(), first.parse(), text.parse::<Ipv4Addr>()) {
        (Ok(endpoint), ..) => Ok((Some(endpoint.ip()), endpoint.port())),
        (_, Ok(port), _) => Ok((None, port)),
        (.., Ok(address)) => Ok((Some(address.into()), 0)),
        _ => Err("expected a port, perhaps with its address, as in 203.0.113.1:2222"),
    }
}

fn description(text: &str) -> Result<String, String> {
    let fits = text.len() <= MAX_DESCRIPTION_LEN;
    fits.then(|| text.to_owned()).ok_or(format!("expected at most {MAX_DESCRIPTION_LEN} bytes"))
}
