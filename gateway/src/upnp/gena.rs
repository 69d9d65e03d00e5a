//! The messages of eventing: requests about subscriptions (UDA §4.1), and events (UDA §4.3).

use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

use http::request::Parts;
use http::uri::{PathAndQuery, Scheme};
use http::{StatusCode, Uri};
use uuid::Uuid;

use super::http::{Reply, endpoint, header};
use crate::wire::soap::{XML_DECLARATION, element};

/// For a subscriber that names no duration, or `infinite`, which UDA 1.1 has dropped.
const USUAL_DURATION: Duration = Duration::from_mins(30);
const MAX_DURATION: Duration = Duration::from_hours(24);
const MAX_CALLBACKS: usize = 4;
/// The longest CALLBACK header, in bytes.
const MAX_CALLBACK_HEADER: usize = 1024;

/// A subscription identifier.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Sid(pub Uuid);

impl fmt::Display for Sid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "uuid:{}", self.0)
    }
}

/// A delivery URL.
#[derive(Clone, Debug)]
pub struct Callback {
    pub address: SocketAddr,
    path: PathAndQuery,
}

pub enum Request {
    Subscribe(Vec<Callback>, Duration),
    Renew(Sid, Duration),
    Cancel(Sid),
}

impl Request {
    pub(super) fn parse(head: &Parts) -> Result<Self, Reply> {
        let has = |name| head.headers.contains_key(name);
        match (head.method.as_str(), has("sid")) {
            ("SUBSCRIBE" | "UNSUBSCRIBE", true) if has("nt") || has("callback") => {
                Err(Reply::refuse(StatusCode::BAD_REQUEST, "incompatible_headers"))
            }
            ("SUBSCRIBE", true) => Ok(Self::Renew(sid(head)?, duration(head))),
            ("SUBSCRIBE", false) if header(head, "nt") != "upnp:event" => Err(unmet("bad_notification_type")),
            ("SUBSCRIBE", false) => {
                let callbacks = callbacks(&header(head, "callback")).ok_or_else(|| unmet("bad_callback"))?;
                Ok(Self::Subscribe(callbacks, duration(head)))
            }
            ("UNSUBSCRIBE", _) => Ok(Self::Cancel(sid(head)?)),
            _ => Err(Reply::wrong_method("SUBSCRIBE, UNSUBSCRIBE")),
        }
    }
}

pub(super) fn unmet(reason: &'static str) -> Reply {
    Reply::refuse(StatusCode::PRECONDITION_FAILED, reason)
}

pub(super) fn no_such_subscription() -> Reply {
    unmet("no_such_subscription")
}

pub(super) fn granted(sid: Sid, duration: Duration) -> Reply {
    let headers = vec![("sid", sid.to_string()), ("timeout", format!("Second-{}", duration.as_secs()))];
    Reply { headers, ..Reply::empty() }
}

fn sid(head: &Parts) -> Result<Sid, Reply> {
    let uuid = header(head, "sid").strip_prefix("uuid:").and_then(|uuid| uuid.parse().ok());
    uuid.map(Sid).ok_or_else(no_such_subscription)
}

fn duration(head: &Parts) -> Duration {
    let timeout = header(head, "timeout").to_ascii_lowercase();
    match timeout.strip_prefix("second-").and_then(|seconds| seconds.parse().ok()) {
        None | Some(0) => USUAL_DURATION,
        Some(seconds) => Duration::from_secs(seconds).min(MAX_DURATION),
    }
}

/// One or more URLs, each in angle brackets.
fn callbacks(header: &str) -> Option<Vec<Callback>> {
    let urls = header.strip_suffix('>').filter(|_| header.len() <= MAX_CALLBACK_HEADER)?.split('>');
    let all: Vec<_> = urls.map(|url| callback(url.trim_start().strip_prefix('<')?)).collect::<Option<_>>()?;
    (all.len() <= MAX_CALLBACKS).then_some(all)
}

/// A name is no use as the host: it could lead elsewhere by the time of an event.
fn callback(url: &str) -> Option<Callback> {
    let url = url.parse::<Uri>().ok().filter(|url| url.scheme() == Some(&Scheme::HTTP))?;
    let address = endpoint(url.authority()?.as_str(), 80).filter(|address| address.port() != 0)?;
    Some(Callback { address, path: url.path_and_query()?.clone() })
}

/// One event message.
pub struct Event {
    pub(super) sid: Sid,
    pub(super) key: u32,
    pub(super) properties: Vec<(&'static str, String)>,
    /// To be tried in order, until one takes the event.
    pub callbacks: Vec<Callback>,
}

impl Event {
    /// The whole NOTIFY request.
    pub fn message(&self, Callback { address, path }: &Callback) -> String {
        let properties = self.properties.iter().map(|(name, value)| element(name, value));
        let properties: String = properties.map(|it| format!("<e:property>{it}</e:property>\n")).collect();
        let body = format!(
            "{XML_DECLARATION}<e:propertyset xmlns:e=\"urn:schemas-upnp-org:event-1-0\">\n{properties}</e:propertyset>\n"
        );
        format!(
            "NOTIFY {path} HTTP/1.1\r\nHOST: {address}\r\nCONTENT-TYPE: text/xml; charset=\"utf-8\"\r\n\
             CONTENT-LENGTH: {}\r\nNT: upnp:event\r\nNTS: upnp:propchange\r\nSID: {}\r\nSEQ: {}\r\n\
             CONNECTION: close\r\n\r\n{body}",
            body.len(),
            self.sid,
            self.key
        )
    }
}
