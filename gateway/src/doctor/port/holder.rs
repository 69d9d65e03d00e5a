//! Who gets a visitor to the port, in the order of docs/features/forwards.md.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::time::{Duration, Instant};

use super::{AskedPort, probe};
use crate::admin::{Cause, MappingRow, Selection, Source};
use crate::datapath::KernelMapping;
use crate::doctor::forwards::{self, InKernel, span};
use crate::doctor::gateway::Gateway;
use crate::doctor::{Check, Finding};
use crate::table::{Extent, Mapping, MappingId, Owner, Target};
use crate::uplink::{Translation, Transport, Uplink};

pub const CHECK: Check = Check("mapping");
/// So many other mappings of the port are named.
const MAX_OTHERS: usize = 4;

pub enum Holder {
    Mapping(Box<Opening>),
    /// A socket of the gateway's, at this address.
    Service(IpAddr),
    /// The `dnat` or `redirect` rule in this place.
    Rule(String),
    Nobody,
}

/// One port of a mapping, on one address.
pub struct Opening {
    pub public: SocketAddr,
    pub external: SocketAddr,
    pub host: SocketAddr,
    pub tunnel: Option<Ipv6Addr>,
    /// How far the port is from the mapping's first.
    pub offset: u16,
    /// Whether it needs an entry in the kernel, as all but what is routed or tunnelled untranslated does.
    pub has_entry: bool,
    /// `None` for an address that is routed as it is, and needs no mapping.
    pub row: Option<MappingRow>,
}

impl Opening {
    /// Whether the host is behind a NAT64 or an AFTR.
    pub fn has_stand_in(&self) -> bool {
        self.tunnel.is_some() || self.host.is_ipv6() != self.external.is_ipv6()
    }

    fn is_whole(&self) -> bool {
        self.width() >= u16::MAX.into()
    }

    fn width(&self) -> usize {
        self.row.as_ref().map_or(usize::MAX, |row| span(row.external.port(), row.ports).len())
    }
}

pub struct Search<'a> {
    gateway: &'a Gateway<'a>,
    pub asked: AskedPort,
    /// The uplink that the visitor comes in by.
    pub uplink: &'a Uplink,
    pub holder: Holder,
    /// The other addresses that have the port.
    others: Vec<SocketAddr>,
    /// Mappings that have the number at their external or their internal end.
    near: Vec<MappingRow>,
    /// The file's forwards of the port that the daemon, or without one the kernel, does not have.
    unapplied: Vec<MappingRow>,
    kernel: Option<Result<InKernel, Finding>>,
}

impl<'a> Search<'a> {
    pub fn new(gateway: &'a Gateway<'a>, asked: AskedPort) -> Self {
        let listed =
            gateway.list_mappings(Selection { ports: vec![asked.port..=asked.port], ..Selection::default() });
        let kernel = InKernel::read(gateway);
        let readable = kernel.as_ref().and_then(|it| it.as_ref().ok());
        let mut unapplied = match &listed {
            Some(rows) => forwards::unread(gateway, rows),
            None if gateway.active().translation() == Translation::Nat44 => gateway.forwards(),
            None => Vec::new(),
        };
        unapplied.retain(|row| {
            has(row, row.external, asked) && (listed.is_some() || readable.is_some_and(|it| it.lacks(row)))
        });
        let rows =
            listed.unwrap_or_else(|| readable.iter().flat_map(|it| it.all()).filter_map(row_of).collect());
        let is_at = |place: &SocketAddr| {
            asked.address.is_none_or(|it| it == place.ip() || place.ip().is_unspecified())
        };
        let (mut openings, mut near) = (Vec::new(), Vec::new());
        for row in rows.into_iter().filter(|row| row.remote.is_none()) {
            let mirrors = row.mirrors.iter().filter(|_| asked.address.is_some());
            let by_external = Some(&row.external).filter(|it| Some(it.ip()) == asked.address);
            let places = Vec::from_iter([&row.public].into_iter().chain(by_external).chain(mirrors).copied());
            match places.into_iter().find(|place| is_at(place) && has(&row, *place, asked)) {
                Some(first) => openings.extend(opening(gateway, readable, row, first, asked)),
                None => near.push(row),
            }
        }
        let usual = gateway
            .status()
            .and_then(|it| it.public_address)
            .or(gateway.active().external_address().map(Into::into));
        let is_elsewhere = |it: &Opening| Some(it.public.ip()) != usual && !it.public.ip().is_unspecified();
        let is_failing = |it: &Opening| it.row.as_ref().is_some_and(|row| !row.in_force);
        openings.sort_by_key(|it| (is_elsewhere(it), it.width(), is_failing(it), it.public));
        let mut others = Vec::from_iter(openings.iter().filter(|it| !it.is_whole()).map(|it| it.public));
        let first = openings.into_iter().next();
        let is_further = asked.address.is_none() && first.as_ref().is_some_and(is_elsewhere);
        let (uplink, holder) = match is_further.then(|| decide(gateway, gateway.active(), asked, None)) {
            // The usual address comes first, whoever has the port there.
            Some(holder @ (Holder::Service(_) | Holder::Rule(_))) => {
                others.splice(..0, first.map(|it| it.public));
                (gateway.active(), holder)
            }
            _ => {
                others.retain(|it| Some(*it) != first.as_ref().map(|it| it.public));
                let uplink = uplink_of(gateway, first.as_ref().map(|it| it.external.ip()).or(asked.address));
                (uplink, decide(gateway, uplink, asked, first))
            }
        };
        others.dedup();
        Self { gateway, asked, uplink, holder, others, near, unapplied, kernel }
    }

    pub fn findings(&self) -> Vec<Finding> {
        let AskedPort { protocol, port, .. } = self.asked;
        let mut findings = Vec::new();
        if !self.others.is_empty() {
            let named =
                Vec::from_iter(self.others.iter().take(MAX_OTHERS).map(ToString::to_string)).join(", ");
            let more = if self.others.len() > MAX_OTHERS { " and more" } else { "" };
            let advice =
                format!("to follow one of them, run `portgate doctor {protocol} {}`", self.others[0]);
            findings.push(CHECK.note(format!("other mappings have the port on {named}{more}"), advice));
        }
        findings.extend(self.unapplied.first().map(|row| match self.gateway.status() {
            Some(_) => Finding { check: CHECK.0, ..forwards::not_read(row) },
            None => forwards::not_in_kernel(self.gateway, CHECK, row),
        }));
        match &self.holder {
            Holder::Mapping(opening) => findings.extend(self.judge(opening)),
            Holder::Service(address) => findings.push(CHECK.ok(format!(
                "none is needed: a service of the gateway's has {protocol} {}",
                SocketAddr::new(*address, port)
            ))),
            Holder::Rule(place) => findings.push(CHECK.warning(
                format!("none: portgate leaves the port to {place}, and does not follow it further"),
                "`nft --handle list ruleset` shows where that rule leads",
            )),
            Holder::Nobody => findings.push(self.none()),
        }
        findings
    }

    fn judge(&self, opening: &Opening) -> Vec<Finding> {
        let Some(row) = &opening.row else {
            return vec![CHECK.ok(format!("none is needed: {} is routed as it is", opening.host.ip()))];
        };
        let what = describe(row, opening, self.gateway.status().is_some());
        // The steps before and after this one judge the next NAT and the way to the host.
        let is_here = |cause| !matches!(cause, Cause::NoLan | Cause::UpstreamPartial | Cause::EveryPort);
        let trouble = row.trouble.as_ref().filter(|it| !it.in_force || is_here(it.cause));
        let mut findings = vec![match (trouble, &self.kernel) {
            (Some(trouble), _) => Finding { check: CHECK.0, ..forwards::trouble(trouble) },
            _ if !row.enabled => CHECK.fault(
                format!("{what}, but is disabled"),
                "turn it on in the application that has made it, which sends NewEnabled = 0",
            ),
            (_, Some(Ok(kernel))) if kernel.lacks(row) => forwards::not_in_kernel(self.gateway, CHECK, row),
            (_, Some(Err(unread))) => CHECK
                .warning(format!("{what}; {}", unread.message), unread.advice.as_deref().unwrap_or_default()),
            _ => CHECK.ok(what),
        }];
        findings.extend((!row.filters.is_empty()).then(|| {
            let key = if row.source == Source::Static {
                "the forward's `from`"
            } else {
                "the application's filter"
            };
            CHECK.warning(
                format!("it admits only {}", row.filters.join(", ")),
                format!(
                    "try it from there, or widen {key}; `portgate monitor` shows each visitor that is dropped"
                ),
            )
        }));
        findings
    }

    fn none(&self) -> Finding {
        let AskedPort { protocol, port, address } = self.asked;
        let moved = self.near.iter().filter(|row| row.in_force).find_map(|row| {
            let ends = [row.external, row.internal.parse().ok()?];
            let first = ends.into_iter().find(|end| has(row, *end, self.asked))?;
            let public = SocketAddr::new(row.public.ip(), shift(row.public.port(), first, port)?);
            address.is_none_or(|it| it == public.ip()).then_some((row, public))
        });
        match moved {
            Some((row, public)) => CHECK.fault(
                format!("nothing has this public port, but {} is open at {public}", row.destination()),
                format!("connect to {public}, which `portgate doctor {protocol} {public}` follows"),
            ),
            _ if address.is_some_and(|it| it.is_ipv6()) => CHECK.fault(
                format!("no pinhole is open for {protocol} port {port}"),
                format!("have the host ask for one, as `portgate pcp map {protocol} {port}` does there"),
            ),
            _ if self.gateway.status().is_none() && self.uplink.translation() == Translation::None => CHECK
                .warning(
                    "not checked: without a NAT here, the daemon alone knows which ports are mapped",
                    "run this again when the daemon answers",
                ),
            _ => {
                let low = if port < 1024 { ": by default policy.rules denies ports below 1024" } else { "" };
                CHECK.fault(
                    format!("no forward and no mapping has {protocol} port {port}"),
                    format!(
                        "run `portgate mappings add {protocol} {port} HOST`; if an application asks for the port, \
                         `portgate monitor` shows its request and any refusal{low}"
                    ),
                )
            }
        }
    }
}

/// Whether the row has the port, where its first endpoint is this one.
fn has(row: &MappingRow, first: SocketAddr, asked: AskedPort) -> bool {
    (row.protocol == "all" || row.protocol == asked.protocol.to_string())
        && span(first.port(), row.ports).contains(&asked.port)
}

/// The port that is as far from `other` as `port` is from `first`. A mapping of every port keeps each.
fn shift(other: u16, first: SocketAddr, port: u16) -> Option<u16> {
    other.checked_add(port.checked_sub(first.port())?)
}

fn opening(
    gateway: &Gateway,
    kernel: Option<&InKernel>,
    row: MappingRow,
    first: SocketAddr,
    asked: AskedPort,
) -> Option<Opening> {
    let internal: SocketAddr = row.internal.parse().ok()?;
    let is_mirror = ![row.public, row.external].contains(&first);
    let (public, external) = if is_mirror {
        // A listing has only the public end of a mirror.
        let own = uplink_of(gateway, Some(first.ip())).external_address().map(IpAddr::V4);
        let entry = kernel.and_then(|it| it.like(&row).find(|it| Some(it.external.ip()) == own));
        (first, entry.map_or(first, |it| it.external))
    } else {
        (row.public, row.external)
    };
    let moved = |end: SocketAddr| Some(SocketAddr::new(end.ip(), shift(end.port(), first, asked.port)?));
    Some(Opening {
        public: moved(public)?,
        external: moved(external)?,
        host: moved(internal)?,
        tunnel: row.tunnel,
        offset: asked.port - first.port(),
        has_entry: row.pinhole || external != internal,
        row: Some(MappingRow { public, external, ..row }),
    })
}

/// What a daemon would list, as far as the kernel knows it.
fn row_of(it: &KernelMapping) -> Option<MappingRow> {
    let target =
        if let SocketAddr::V4(external) = it.external { Target::nat(external) } else { Target::Pinhole };
    let mapping = Mapping {
        extent: Extent::Range(it.ports.try_into().ok()?),
        enabled: it.enabled,
        ..Mapping::new(MappingId(0), it.protocol, it.internal, target, Owner::Added)
    };
    let filters = Vec::from_iter(it.is_filtered.then(|| "some remote hosts".into()));
    Some(MappingRow { filters, ..MappingRow::new(&mapping, Instant::now()) })
}

/// The uplink that has this public or external address, or else the active one.
fn uplink_of<'a>(gateway: &'a Gateway, address: Option<IpAddr>) -> &'a Uplink {
    let Some(IpAddr::V4(address)) = address.filter(|it| !it.is_unspecified()) else {
        return gateway.active();
    };
    let has = |it: &&Uplink| {
        it.external_address() == Some(address)
            || gateway.status_of(it).is_some_and(|it| it.public_address == Some(address.into()))
    };
    let mut active_first = [gateway.active()].into_iter().chain(&gateway.uplinks);
    let home = || Uplink::home_of(&gateway.uplinks, address).map(|home| home.uplink);
    active_first.find(has).or_else(home).unwrap_or(gateway.active())
}

/// `narrowest` is the mapping of the port that has the fewest others.
fn decide(gateway: &Gateway, uplink: &Uplink, asked: AskedPort, narrowest: Option<Opening>) -> Holder {
    let AskedPort { protocol, port, .. } = asked;
    let usual = uplink.external_address().map(IpAddr::V4);
    let public = gateway.status_of(uplink).and_then(|it| it.public_address);
    let address = match (&narrowest, asked.address) {
        (Some(opening), _) => Some(opening.external.ip()),
        (None, address) => address.filter(|_| address != public).or(usual),
    };
    // A forward on a further address outranks the gateway's services there.
    let own = address.filter(|&it| gateway.owns(it) && (narrowest.is_none() || address == usual));
    let has_socket =
        |it: &IpAddr| probe::is_bound(protocol, SocketAddr::new(*it, port), uplink.ipv4_interface());
    let rule = || {
        let (IpAddr::V4(own), link) = (own?, uplink.link()?) else { return None };
        let rules = gateway.network.redirections.iter().filter(|it| it.concerns(link, own));
        rules
            .filter(|it| it.protocols.contains(&protocol))
            .find(|it| it.ports.iter().any(|it| it.contains(&port)))
    };
    match narrowest {
        Some(opening) if opening.width() == 1 => Holder::Mapping(opening.into()),
        _ if let Some(own) = own.filter(has_socket) => Holder::Service(own),
        Some(opening) if !opening.is_whole() => Holder::Mapping(opening.into()),
        _ if let Some(rule) = rule() => Holder::Rule(rule.place.clone()),
        Some(opening) => Holder::Mapping(opening.into()),
        None => routed(gateway, uplink, asked).map_or(Holder::Nobody, |it| Holder::Mapping(it.into())),
    }
}

/// A host that visitors reach by its own address, past no NAT and no IPv6 firewall.
fn routed(gateway: &Gateway, uplink: &Uplink, asked: AskedPort) -> Option<Opening> {
    let (config, address) = (gateway.config, asked.address.filter(|&it| !gateway.owns(it))?);
    let is_routed = match address {
        IpAddr::V4(address) => {
            config.nat.exempt_sources.iter().any(|net| net.contains(&address))
                || ((uplink.translation(), uplink.transport()) == (Translation::None, Transport::Native)
                    && gateway.status_of(uplink).is_none_or(|it| it.public_address != Some(address.into())))
        }
        IpAddr::V6(_) => !config.firewall6.enabled,
    };
    let host = SocketAddr::new(address, asked.port);
    is_routed.then_some(Opening {
        public: host,
        external: host,
        host,
        tunnel: None,
        offset: 0,
        has_entry: false,
        row: None,
    })
}

/// `is_listed` is false if the row comes from the kernel, which knows neither its source nor its lease.
fn describe(row: &MappingRow, opening: &Opening, is_listed: bool) -> String {
    let is_static = row.source == Source::Static;
    let kind = match row.external.port() {
        _ if row.pinhole => "a pinhole".into(),
        0 => "a mapping of every port".into(),
        first if row.ports > 1 => format!("the range {first}-{}", span(first, row.ports).end()),
        _ if is_static && is_listed => "a forward".into(),
        _ => "a mapping".to_owned(),
    };
    let by = if is_static { String::new() } else { format!(" by {}", row.sources()) };
    let behind = opening.tunnel.map(|b4| format!(" behind {b4}")).unwrap_or_default();
    let left = row
        .expires_in
        .map(|it| format!(", for {} more", humantime::format_duration(Duration::from_secs(it))));
    let leads = match opening.external == opening.host {
        true => format!("admits visitors to {}", opening.host),
        false => format!("leads {} to {}{behind}", opening.external, opening.host),
    };
    format!("{kind}{by} {leads}{}", left.unwrap_or_default())
}
