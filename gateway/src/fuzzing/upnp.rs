//! SSDP, and HTTP requests through the routing, the actions and the subscriptions.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

use http::request::Parts;
use ipnet::IpNet;
use quick_xml::events::Event as Xml;
use uuid::Uuid;

use super::messages;
use crate::config::IgdVersion;
use crate::host::Link;
use crate::table::testing::Bench;
use crate::upnp::*;

const LOCAL: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(192, 168, 1, 1)), 5000);
const CLIENT: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 168, 1, 10));

fn device() -> Device {
    // Making one hashes all its descriptions, which takes far longer than an input does.
    static DEVICE: LazyLock<Device> =
        LazyLock::new(|| Device::new(Uuid::nil(), 1, IgdVersion::Auto, "6.1").with_firewall(true));
    DEVICE.clone()
}

/// Searches get silence or sound responses.
pub fn ssdp(input: &[u8]) {
    let discovery = Discovery::new(device(), IpNet::new_assert(LOCAL.ip(), 24), LOCAL.port());
    let peer = SocketAddr::new(CLIENT, 4000);
    for response in
        discovery.answer(input, peer, Delivery::Multicast, SystemTime::UNIX_EPOCH, || false).iter().flatten()
    {
        let parsed = httparse::Response::new(&mut [httparse::EMPTY_HEADER; 16]).parse(response.as_bytes());
        assert_eq!(parsed, Ok(httparse::Status::Complete(response.len())));
    }
}

/// Every action is answered in well-formed XML.
pub fn soap(input: &[u8]) {
    let mut gateway = Gateway::new();
    messages(input).for_each(|message| gateway.serve(message));
}

/// Events go to their subscriber alone, and nothing in a callback adds a header to them.
pub fn events(input: &[u8]) {
    let mut gateway = Gateway::new();
    for message in messages(input) {
        gateway.serve(message);
        gateway.publish();
    }
}

struct Gateway {
    bench: Bench,
    device: Device,
    listings: Listings,
    connection: Connection,
    subscriptions: Subscriptions,
    /// Identifiers count up from 1, so that an input can name them.
    last_sid: u128,
}

impl Gateway {
    fn new() -> Self {
        let (bench, mut connection) = (Bench::new(), Connection::default());
        let wan = Link { up: true, addresses: vec!["203.0.113.1/24".parse().unwrap()], ..Link::default() };
        connection.observe(Some(&wan), None, bench.now);
        let (listings, subscriptions) = Default::default();
        Self { bench, device: device(), listings, connection, subscriptions, last_sid: 0 }
    }

    fn serve(&mut self, message: &[u8]) {
        let Some((head, body)) = split(message) else { return };
        let reply = match route(&self.device, &head, LOCAL) {
            Route::Reply(reply) => reply,
            Route::Invoke(invocation) => self.invoke(invocation, body, Resolved::default()),
            Route::Subscription(request) => {
                self.last_sid += 1;
                let fresh = Sid(Uuid::from_u128(self.last_sid));
                self.subscriptions.handle(request, CLIENT, fresh, self.bench.now).reply
            }
        };
        check_xml(reply.into_response(&self.device).body());
        self.bench.advance(Duration::from_secs(50));
    }

    fn with_context<R>(&mut self, work: impl FnOnce(&mut Context, &mut Subscriptions) -> R) -> R {
        let Self { connection, ref bench, ref mut listings, ref mut subscriptions, .. } = *self;
        let (table, nat, now) = (&bench.table, &bench.config.nat, bench.now);
        work(
            &mut Context {
                peer: CLIENT,
                administrator: true,
                pool_address: None,
                table,
                nat,
                connection,
                listings,
                now,
            },
            subscriptions,
        )
    }

    fn invoke(&mut self, invocation: Invocation, body: &[u8], mut resolved: Resolved) -> Reply {
        let first_run = resolved.names.is_empty();
        match self.with_context(|context, _| invocation.run(body, resolved.clone(), context)) {
            Step::Reply(reply) => reply,
            Step::Resolve(names) => {
                assert!(first_run, "{names:?} would be looked up for ever");
                let found = names.into_iter().map(|name| (name, Ok(vec![CLIENT])));
                self.invoke(invocation, body, Resolved { names: found.collect(), ..resolved })
            }
            Step::Confirm(address) => {
                assert!(
                    resolved.siblings.iter().all(|it| it.0 != address),
                    "{address} would be asked for for ever"
                );
                resolved.siblings.push((address, address.to_bits().is_multiple_of(2)));
                self.invoke(invocation, body, resolved)
            }
            Step::Submit(command, pending) => pending.reply(self.bench.run(command)),
            Step::Count(_, invocation) => invocation.counted(Some(u64::MAX)),
            Step::Inspect(_, _, pending) => pending.reply(Some(u64::MAX)),
            Step::Switch(connection, invocation) => {
                self.connection = connection;
                invocation.switched(true)
            }
        }
    }

    fn publish(&mut self) {
        for sid in (1..=self.last_sid).map(|number| Sid(Uuid::from_u128(number))) {
            let event = self.with_context(|context, subscriptions| {
                subscriptions.next_event(sid, &Source { context, update_id: UpdateId::default() })
            });
            let Some(event) = event else { continue };
            for callback in &event.callbacks {
                assert_eq!(callback.address.ip(), CLIENT);
                let message = event.message(callback);
                let (head, body) = split(message.as_bytes()).unwrap_or_else(|| panic!("{message:?}"));
                assert_eq!((head.method.as_str(), head.headers.len()), ("NOTIFY", 8), "{message:?}");
                check_xml(str::from_utf8(body).unwrap());
            }
        }
    }
}

/// A request's head, as hyper would hand it over, and its body.
fn split(message: &[u8]) -> Option<(Parts, &[u8])> {
    let mut headers = [httparse::EMPTY_HEADER; 64];
    let mut parsed = httparse::Request::new(&mut headers);
    let httparse::Status::Complete(length) = parsed.parse(message).ok()? else { return None };
    let version = if parsed.version? == 0 { http::Version::HTTP_10 } else { http::Version::HTTP_11 };
    let request = http::Request::builder().method(parsed.method?).uri(parsed.path?).version(version);
    let request = parsed.headers.iter().fold(request, |request, it| request.header(it.name, it.value));
    Some((request.body(()).ok()?.into_parts().0, &message[length..]))
}

fn check_xml(text: &str) {
    assert!(!text.chars().any(|c| c < ' ' && !"\t\r\n".contains(c)), "{text:?}");
    let mut reader = quick_xml::Reader::from_str(text);
    while reader.read_event().unwrap_or_else(|error| panic!("{error} in {text:?}")) != Xml::Eof {}
}
