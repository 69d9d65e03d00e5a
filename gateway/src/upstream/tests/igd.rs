//! A UPnP router in memory, with the quirks that neither miniupnpd nor portgate can be made to show.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use super::cascade::ROUTER;
use crate::table::testing::EXTERNAL;
use crate::upstream::Transmit;
use crate::wire::http::Response;
use crate::wire::soap::{self, Call};
use crate::wire::ssdp::Search;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub inside: SocketAddr,
    pub description: String,
    pub expires: Option<Instant>,
}

pub struct Igd {
    /// By protocol and public port.
    pub entries: BTreeMap<(String, u16), Entry>,
    /// The connections that it lists. Only the last has an address.
    pub services: Vec<&'static str>,
    pub address: Option<IpAddr>,
    pub http: SocketAddr,
    pub allowed: RangeInclusive<u16>,
    /// The error that any lease but a permanent one draws.
    pub refuses_leases: Option<u16>,
    pub needs_equal_ports: bool,
    /// Takes a renewal for a conflict.
    pub never_renews: bool,
    /// Stores this in the place of every description.
    pub rewrites_to: Option<&'static str>,
    /// Actions that draw error 401.
    pub lacks: Vec<&'static str>,
    /// Drops the connection of any call that names this public port.
    pub chokes_on: Option<u16>,
    pub hears_unicast: bool,
    /// Every action that it has been asked for.
    pub calls: Vec<String>,
    /// Every server that a connection was made to.
    pub contacted: Vec<SocketAddr>,
}

impl Igd {
    pub fn new(service: &'static str) -> Self {
        Self {
            entries: BTreeMap::new(),
            services: vec![service],
            address: Some(EXTERNAL),
            http: SocketAddr::new(ROUTER, 49_152),
            allowed: 1..=u16::MAX,
            refuses_leases: None,
            needs_equal_ports: false,
            never_renews: false,
            rewrites_to: None,
            lacks: Vec::new(),
            chokes_on: None,
            hears_unicast: true,
            calls: Vec::new(),
            contacted: Vec::new(),
        }
    }

    /// Gives a TCP port to someone else, for good.
    pub fn occupy(&mut self, public: u16, inside: &str) {
        let entry = Entry { inside: inside.parse().unwrap(), description: "by hand".into(), expires: None };
        self.entries.insert(("TCP".into(), public), entry);
    }

    /// Each entry's public port, and the port that it leads to.
    pub fn ports(&self) -> Vec<(u16, u16)> {
        self.entries.iter().map(|((_, public), entry)| (*public, entry.inside.port())).collect()
    }

    pub fn reboot(&mut self) {
        self.entries.clear();
        self.http.set_port(self.http.port() + 1);
    }

    pub fn search(&self, transmit: &Transmit) -> Option<String> {
        let target = Search::parse(&transmit.bytes).unwrap().target;
        let is_heard =
            transmit.server.ip().is_multicast() || (self.hears_unicast && transmit.server.ip() == ROUTER);
        (is_heard && target.ends_with(":1"))
            .then(|| format!("HTTP/1.1 200 OK\r\nst:{target}\r\nLocation: http://{}/igd.xml\r\n", self.http))
    }

    pub fn serve(&mut self, transmit: &Transmit, now: Instant) -> Option<Response> {
        self.contacted.push(transmit.server);
        self.entries.retain(|_, entry| entry.expires.is_none_or(|at| now < at));
        (transmit.server == self.http).then_some(())?;
        let mut headers = [httparse::EMPTY_HEADER; 16];
        let mut request = httparse::Request::new(&mut headers);
        let body = &transmit.bytes[request.parse(&transmit.bytes).unwrap().unwrap()..];
        let (status, body) = if request.method == Some("GET") {
            (200, self.description())
        } else {
            let (call, service) = (Call::parse(body).unwrap(), &request.path.unwrap()[1..]);
            self.calls.push(call.action.clone());
            let port = call.argument("NewExternalPort").map(|it| it.parse().unwrap());
            (port.is_none() || port != self.chokes_on).then_some(())?;
            match self.act(service, &call, now) {
                Ok(results) => (
                    200,
                    soap::response(service, &call.action, results.iter().map(|(name, it)| (*name, &it[..]))),
                ),
                Err(code) => (500, soap::fault(code, "no")),
            }
        };
        Some(Response { status, body: body.into() })
    }

    fn description(&self) -> String {
        let service = |name| {
            format!(
                "<service><serviceType>urn:schemas-upnp-org:service:{name}</serviceType>\
                 <controlURL>{name}</controlURL></service>"
            )
        };
        format!(
            "<root><serviceList>{}</serviceList></root>",
            String::from_iter(self.services.iter().map(service))
        )
    }

    fn act(&mut self, service: &str, call: &Call, now: Instant) -> Result<Vec<(&'static str, String)>, u16> {
        let number = |name| call.argument(name).unwrap().parse::<u16>().unwrap();
        let name = || (call.argument("NewProtocol").unwrap().to_owned(), number("NewExternalPort"));
        let read = |(protocol, public): &(String, u16), entry: &Entry| {
            vec![
                ("NewExternalPort", public.to_string()),
                ("NewProtocol", protocol.clone()),
                ("NewInternalPort", entry.inside.port().to_string()),
                ("NewInternalClient", entry.inside.ip().to_string()),
                ("NewPortMappingDescription", entry.description.clone()),
                ("NewLeaseDuration", entry.expires.map_or(0, |at| (at - now).as_secs()).to_string()),
            ]
        };
        let address = self.address.filter(|_| self.services.last() == Some(&service));
        match &call.action[..] {
            action if self.lacks.contains(&action) => Err(401),
            "GetExternalIPAddress" => {
                Ok(vec![("NewExternalIPAddress", address.map_or("0.0.0.0".into(), |it| it.to_string()))])
            }
            _ if address.is_none() => Err(501),
            "GetSpecificPortMappingEntry" => self.entries.get(&name()).map(|it| read(&name(), it)).ok_or(714),
            "GetGenericPortMappingEntry" => self
                .entries
                .iter()
                .nth(number("NewPortMappingIndex").into())
                .map(|(name, it)| read(name, it))
                .ok_or(713),
            "DeletePortMapping" => self.entries.remove(&name()).map(|_| Vec::new()).ok_or(714),
            "AddPortMapping" => self.add(name(), call, now).map(|()| Vec::new()),
            // As miniupnpd does, it takes the nearest port that AddPortMapping would grant.
            "AddAnyPortMapping" if service == "WANIPConnection:2" => {
                let (protocol, wish) = name();
                let mut ports = Vec::from_iter(self.allowed.clone());
                ports.sort_by_key(|port| port.abs_diff(wish));
                let results = ports
                    .into_iter()
                    .map(|port| self.add((protocol.clone(), port), call, now).map(|()| port));
                let port = results.into_iter().find(|it| *it != Err(718)).unwrap_or(Err(728))?;
                Ok(vec![("NewReservedPort", port.to_string())])
            }
            _ => Err(401),
        }
    }

    fn add(&mut self, name: (String, u16), call: &Call, now: Instant) -> Result<(), u16> {
        let text = |name| call.argument(name).unwrap();
        let inside = SocketAddr::new(
            text("NewInternalClient").parse().unwrap(),
            text("NewInternalPort").parse().unwrap(),
        );
        let lease: u64 = text("NewLeaseDuration").parse().unwrap();
        if let Some(code) = self.refuses_leases.filter(|_| lease != 0) {
            return Err(code);
        } else if self.needs_equal_ports && inside.port() != name.1 {
            return Err(724);
        } else if !self.allowed.contains(&name.1) {
            return Err(606);
        } else if self.entries.get(&name).is_some_and(|it| it.inside.ip() != inside.ip() || self.never_renews)
        {
            return Err(718);
        }
        let expires = (lease != 0).then(|| now + Duration::from_secs(lease));
        self.entries.insert(
            name,
            Entry {
                inside,
                description: self.rewrites_to.unwrap_or(text("NewPortMappingDescription")).into(),
                expires,
            },
        );
        Ok(())
    }
}
