//! The front end on a real table, driven by requests in the manner of real clients.

mod client_discovery;
mod clients;
mod connection;
mod descriptions;
mod discovery;
mod entries;
mod events;
mod interworking;
mod lenience;
mod mappings;
mod pinholes;

use std::net::{IpAddr, Ipv4Addr, SocketAddrV4};

use ::http::{Request, Response};
use uuid::Uuid;

use super::*;
use crate::config::IgdVersion;
use crate::host::Link;
use crate::table::testing::Bench;
use crate::wire::soap::{Call, element};

const LOCAL: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(192, 168, 1, 1), 5000);
const CLIENT: Ipv4Addr = Ipv4Addr::new(192, 168, 1, 10);
const NEIGHBOUR: Ipv4Addr = Ipv4Addr::new(192, 168, 1, 11);
const V1: &str = "urn:schemas-upnp-org:service:WANIPConnection:1";
const V2: &str = "urn:schemas-upnp-org:service:WANIPConnection:2";
const COMMON: &str = "urn:schemas-upnp-org:service:WANCommonInterfaceConfig:1";

type Args<'a> = [(&'a str, &'a str)];

/// The arguments of an add that succeeds.
const ENTRY: [(&str, &str); 8] = [
    ("NewRemoteHost", ""),
    ("NewExternalPort", "8080"),
    ("NewProtocol", "TCP"),
    ("NewInternalPort", "8000"),
    ("NewInternalClient", ""),
    ("NewEnabled", "1"),
    ("NewPortMappingDescription", "test"),
    ("NewLeaseDuration", "3600"),
];

fn device(igd: IgdVersion) -> Device {
    Device::new(Uuid::from_u128(0x1111_1111_2222_4333_8444_5555_5555_5550), 7, igd, "6.1")
}

fn wan() -> Link {
    Link { up: true, addresses: vec!["203.0.113.1/24".parse().unwrap()], ..Link::default() }
}

/// The text of each element of this name, found as the simplest clients find it.
fn texts<'a>(xml: &'a str, name: &str) -> Vec<&'a str> {
    let (open, close) = (format!("<{name}>"), format!("</{name}>"));
    xml.split(&open).skip(1).map(|rest| rest.split_once(&close).unwrap().0).collect()
}

struct Gateway {
    bench: Bench,
    device: Device,
    listings: Listings,
    connection: Connection,
    subscriptions: Subscriptions,
    peer: IpAddr,
    administrator: bool,
    resolved: Resolved,
    /// The addresses of the one host that has several.
    siblings: Vec<IpAddr>,
}

impl Gateway {
    fn new() -> Self {
        Self::offering(IgdVersion::Auto)
    }

    fn offering(igd: IgdVersion) -> Self {
        let bench = Bench::new();
        let mut connection = Connection::default();
        connection.observe(Some(&wan()), None, bench.now);
        Self {
            bench,
            device: device(igd),
            listings: Listings::default(),
            connection,
            subscriptions: Subscriptions::default(),
            peer: CLIENT.into(),
            administrator: false,
            resolved: Resolved::default(),
            siblings: Vec::new(),
        }
    }

    /// `head` is a request line and headers, one a line.
    fn begin(&mut self, head: &str, body: &str) -> Step {
        let head = format!("{head}\n\n");
        let mut headers = [httparse::EMPTY_HEADER; 16];
        let mut parsed = httparse::Request::new(&mut headers);
        assert!(parsed.parse(head.as_bytes()).unwrap().is_complete());
        let version =
            if parsed.version == Some(0) { ::http::Version::HTTP_10 } else { ::http::Version::HTTP_11 };
        let request =
            Request::builder().method(parsed.method.unwrap()).uri(parsed.path.unwrap()).version(version);
        let request = parsed.headers.iter().fold(request, |request, it| request.header(it.name, it.value));
        match route(&self.device, &request.body(()).unwrap().into_parts().0, LOCAL.into()) {
            Route::Reply(reply) => Step::Reply(reply),
            Route::Invoke(invocation) => {
                let mut resolved = self.resolved.clone();
                loop {
                    match invocation.run(body.as_bytes(), resolved.clone(), &mut self.context()) {
                        Step::Confirm(address) => {
                            let is_sibling =
                                [self.peer, address.into()].iter().all(|it| self.siblings.contains(it));
                            resolved.siblings.push((address, is_sibling));
                        }
                        step => return step,
                    }
                }
            }
            Route::Subscription(request) => Step::Reply(
                self.subscriptions.handle(request, self.peer, Sid(Uuid::new_v4()), self.bench.now).reply,
            ),
        }
    }

    fn context(&mut self) -> Context<'_> {
        let Self { peer, administrator, connection, ref bench, ref mut listings, .. } = *self;
        Context {
            peer,
            administrator,
            pool_address: None,
            table: &bench.table,
            nat: &bench.config.nat,
            connection,
            listings,
            now: bench.now,
        }
    }

    fn finish(&mut self, step: Step) -> Reply {
        match step {
            Step::Reply(reply) => reply,
            Step::Resolve(names) => panic!("the test has not resolved {names:?}"),
            Step::Confirm(address) => panic!("the test has not confirmed {address}"),
            Step::Submit(command, pending) => pending.reply(self.bench.run(command)),
            Step::Count(counter, invocation) => invocation.counted(Some((1 << 32) + counter as u64)),
            Step::Inspect(_, _, pending) => pending.reply(Some(0)),
            Step::Switch(connection, invocation) => {
                self.connection = connection;
                invocation.switched(true)
            }
        }
    }

    fn send(&mut self, head: &str, body: &str) -> Response<String> {
        let step = self.begin(head, body);
        self.finish(step).into_response(&self.device)
    }

    fn get(&mut self, path: &str, agent: &str) -> String {
        let response = self.send(&format!("GET {path} HTTP/1.1\nHost: {LOCAL}\nUser-Agent: {agent}"), "");
        assert_eq!(response.status(), 200, "{path}");
        assert_eq!(response.headers()["content-type"], "text/xml; charset=\"utf-8\"");
        response.into_body()
    }

    /// Starts an action as miniupnpc does.
    fn invoke(&mut self, urn: &str, action: &str, arguments: &Args) -> Step {
        let service = self.device.services().find(|service| urn.contains(service.name)).unwrap();
        let arguments: String = arguments.iter().map(|(name, value)| element(name, value)).collect();
        self.begin(
            &format!("POST {} HTTP/1.1\nHost: {LOCAL}\nContent-Type: text/xml\nSOAPAction: \"{urn}#{action}\"", service.control_url()),
            &format!(
                "<?xml version=\"1.0\"?>\r\n<s:Envelope xmlns:s=\"http://schemas.xmlsoap.org/soap/envelope/\">\
                 <s:Body><u:{action} xmlns:u=\"{urn}\">{arguments}</u:{action}></s:Body></s:Envelope>\r\n"
            ),
        )
    }

    fn call(&mut self, urn: &str, action: &str, arguments: &Args) -> Result<Outputs, u16> {
        let step = self.invoke(urn, action, arguments);
        let reply = self.finish(step);
        if reply.status != 200 {
            return Err(error_code(&reply));
        }
        assert!(reply.body.contains(&format!("<u:{action}Response xmlns:u=\"{urn}\">")), "{}", reply.body);
        Ok(Outputs(Call::parse(reply.body.as_bytes()).unwrap()))
    }

    /// Calls an action with the arguments of [`ENTRY`], except for `changes`.
    fn with_entry(&mut self, urn: &str, action: &str, changes: &Args) -> Result<Outputs, u16> {
        let arguments =
            ENTRY.map(|usual| changes.iter().copied().find(|it| it.0 == usual.0).unwrap_or(usual));
        self.call(urn, action, &arguments)
    }

    fn add(&mut self, urn: &str, changes: &Args) -> Result<(), u16> {
        self.with_entry(urn, "AddPortMapping", changes).map(drop)
    }
}

#[derive(Debug, PartialEq)]
struct Outputs(Call);

impl Outputs {
    fn get(&self, name: &str) -> &str {
        self.0.argument(name).unwrap_or_else(|| panic!("no {name} in {self:?}"))
    }
}

/// Also checks what libtorrent and igd-next need of every fault.
fn error_code(reply: &Reply) -> u16 {
    assert_eq!(reply.status, 500);
    assert_ne!(texts(&reply.body, "errorDescription")[0], "");
    texts(&reply.body, "errorCode")[0].parse().unwrap()
}
