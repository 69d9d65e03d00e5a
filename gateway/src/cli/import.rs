//! `portgate import`.

use std::collections::HashSet;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV4};
use std::path::{Path, PathBuf};
use std::time::{Instant, SystemTime};

use anyhow::{Context as _, Result};
use serde_json::json;

use super::{ConfigFile, output};
use crate::config::miniupnpd::{self, Context, Lease, Origin};
use crate::config::{Config, ConfigError};
use crate::net::Filter;
use crate::store::{Clock, Store};
use crate::table::{Mapping, MappingId, Owner, PcpData, Record, Target, Write};

/// Where a PCP client hears announcements. The file does not say which port it asked from.
const PCP_CLIENT_PORT: u16 = 5350;

#[derive(clap::Subcommand)]
pub enum Source {
    /// Print the configuration that does what a miniupnpd.conf does, and carry its leases over
    Miniupnpd(Args),
}

#[derive(clap::Args)]
pub struct Args {
    /// miniupnpd's configuration file, or OpenWrt's /etc/config/upnpd
    conf: PathBuf,
    /// Put the mappings of this lease file in the store; portgate must not be running
    #[arg(long, value_name = "FILE")]
    leases: Option<PathBuf>,
    /// The WAN interface, in place of ext_ifname
    #[arg(long, value_name = "IF")]
    wan: Option<String>,
    /// A LAN interface, in place of listening_ip; may be repeated
    #[arg(long, value_name = "IF")]
    lan: Vec<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(file: &ConfigFile, Source::Miniupnpd(args): Source) -> Result<()> {
    let folders = Config::load_folders(file.path())?;
    let has_interface = &|name: &str| nix::net::if_::if_nametoindex(name).is_ok();
    let context = Context {
        wan: args.wan,
        lans: args.lan,
        interface_of: &interface_of,
        has_interface,
        folders: &folders,
    };
    let mut imported =
        miniupnpd::configuration(&args.conf.display().to_string(), &read(&args.conf)?, &context)?;
    let stored =
        args.leases.map(|path| carry_over(&path, &folders.state_dir, &mut imported.notices)).transpose()?;
    if args.json {
        return output::json(
            &json!({ "configuration": imported.toml, "notices": imported.notices, "leases": stored }),
        );
    }
    imported.notices.iter().for_each(|notice| eprintln!("{notice}"));
    stored.inspect(|count| eprintln!("leases stored in {}: {count}", folders.state_dir.display()));
    output::line(imported.toml.trim_end())
}

fn read(path: &Path) -> Result<Vec<u8>, ConfigError> {
    std::fs::read(path).map_err(|error| ConfigError(format!("cannot read {}: {error}", path.display())))
}

fn interface_of(address: Ipv4Addr) -> Option<String> {
    let mut all = nix::ifaddrs::getifaddrs().ok()?;
    let found =
        all.find(|it| it.address.and_then(|own| own.as_sockaddr_in().map(|own| own.ip())) == Some(address))?;
    // What follows a colon is an address's label.
    found.interface_name.split(':').next().map(String::from)
}

/// Adds the leases to the store, beside what it holds, and returns how many.
fn carry_over(path: &Path, state_dir: &Path, notices: &mut Vec<String>) -> Result<usize> {
    let today = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    let (leases, skipped) = miniupnpd::leases(&path.display().to_string(), &read(path)?, today);
    notices.extend(skipped);
    let clock = Clock::read()?;
    let (mut store, contents) = Store::open(state_dir, &clock)?;
    let held = contents.records.iter().map(|record| &record.mapping);
    let mut taken = HashSet::<_>::from_iter(held.clone().map(|it| (it.protocol, it.external().port())));
    let first_id = held.map(|mapping| mapping.id.0 + 1).max().unwrap_or(1);
    let mut writes = Vec::new();
    for (id, lease) in (first_id..).zip(leases) {
        if taken.insert((lease.protocol, lease.external.0)) {
            writes.push(Write::Put(Box::new(Record {
                mapping: mapping(MappingId(id), lease, clock.now),
                live: true,
            })));
        } else {
            notices.push(format!(
                "skipped the lease of port {} to {}: the port is mapped already",
                lease.external, lease.internal
            ));
        }
    }
    store
        .commit(&writes, &clock)
        .with_context(|| format!("cannot write the store in {}: run as root", state_dir.display()))?;
    Ok(writes.len())
}

/// The daemon moves it to the WAN's address when it starts, and relays it if there is a NAT above.
fn mapping(id: MappingId, lease: Lease, now: Instant) -> Mapping {
    let client = SocketAddr::from((*lease.internal.ip(), PCP_CLIENT_PORT));
    let (owner, description) = match lease.origin {
        Origin::Upnp { description } => (Owner::UPNP, description),
        Origin::NatPmp => (Owner::NatPmp, String::new()),
        Origin::Pcp(nonce) => (Owner::Pcp(PcpData::new(nonce, client)), String::new()),
    };
    let target = Target::nat(SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, lease.external.0));
    let internal = SocketAddr::V4(lease.internal).into();
    let expires = lease.remaining.map(|left| now + left);
    let filters =
        Vec::from_iter(lease.remote.map(|host| Filter { prefix: IpAddr::V4(host).into(), port: None }));
    Mapping { description, filters, expires, ..Mapping::new(id, lease.protocol, internal, target, owner) }
}
