//! What an HTTP request asks of the device, judged from its head alone.

use std::net::SocketAddr;

use http::header::{CONNECTION, CONTENT_TYPE, HOST, SERVER, USER_AGENT};
use http::request::Parts;
use http::{HeaderName, HeaderValue, Method, Response, StatusCode};

use super::control::{Invocation, fault_reply};
use super::device::{DESCRIPTION_URL, Device};
use super::events::Publisher;
use super::fault::{Code, Fault};
use super::gena;
use super::version::Version;

/// The longest request body, in bytes.
pub const MAX_BODY: usize = 16 * 1024;

pub enum Route {
    Reply(Reply),
    /// Read the body, and run the invocation on it.
    Invoke(Invocation),
    /// Give it to [`Subscriptions::handle`](super::Subscriptions::handle).
    Subscription((Publisher, gena::Request)),
}

#[derive(Debug)]
pub struct Reply {
    pub(super) status: StatusCode,
    /// XML, or empty.
    pub(super) body: String,
    /// Beyond those of every reply. The names are in lower case.
    pub(super) headers: Vec<(&'static str, String)>,
    /// The name under which to count the request as refused.
    pub refusal: Option<&'static str>,
    /// That of the SOAP fault in the body.
    pub(super) code: Option<Code>,
}

impl Reply {
    pub(super) fn empty() -> Self {
        Self::xml(String::new())
    }

    pub(super) fn xml(body: String) -> Self {
        Self { status: StatusCode::OK, body, headers: Vec::new(), refusal: None, code: None }
    }

    pub fn refuse(status: StatusCode, reason: &'static str) -> Self {
        Self { status, refusal: Some(reason), ..Self::empty() }
    }

    pub(super) fn wrong_method(allow: &str) -> Self {
        Self {
            headers: vec![("allow", allow.into())],
            ..Self::refuse(StatusCode::METHOD_NOT_ALLOWED, "wrong_method")
        }
    }

    /// The UPnP error, or else HTTP's.
    pub fn error(&self) -> Option<String> {
        match self.code {
            Some(Code(code, description)) => Some(format!("{code} {description}")),
            None => (!self.status.is_success()).then(|| format!("HTTP {}", self.status.as_u16())),
        }
    }

    pub fn into_response(self, device: &Device) -> Response<String> {
        let is_xml = !self.body.is_empty();
        let mut response = Response::new(self.body);
        *response.status_mut() = self.status;
        let headers = response.headers_mut();
        headers.extend(HeaderValue::from_str(&device.server).ok().map(|server| (SERVER, server)));
        for (name, value) in self.headers {
            headers.extend(
                HeaderValue::try_from(value).ok().map(|value| (HeaderName::from_static(name), value)),
            );
        }
        if is_xml {
            headers.insert(CONTENT_TYPE, HeaderValue::from_static("text/xml; charset=\"utf-8\""));
            // Control points of UDA 1.0 expect it.
            headers.insert("ext", HeaderValue::from_static(""));
        } else {
            // The request's body may be unread. And a subscription's first event waits for the close.
            headers.insert(CONNECTION, HeaderValue::from_static("close"));
        }
        response
    }
}

/// `local` is the address that the client connected to.
pub fn route(device: &Device, head: &Parts, local: SocketAddr) -> Route {
    if let Err(reply) = check_host(head, local) {
        return Route::Reply(reply);
    }
    let path = head.uri.path();
    if let Some(publisher) = publisher(device, path) {
        return gena::Request::parse(head)
            .map_or_else(Route::Reply, |request| Route::Subscription((publisher, request)));
    }
    let Some(service) = device.services().find(|service| service.control_url() == path) else {
        return Route::Reply(describe(device, head));
    };
    if head.method != Method::POST {
        return Route::Reply(Reply::wrong_method("POST"));
    }
    // A web page cannot send this header to another origin, which keeps pages from opening ports.
    match Invocation::find(service, device.offered(), &header(head, "soapaction")) {
        Some(invocation) => Route::Invoke(invocation),
        None => Route::Reply(fault_reply(Fault::InvalidAction, device.offered())),
    }
}

fn publisher(device: &Device, path: &str) -> Option<Publisher> {
    device.services().find_map(|service| {
        let version = device.offered().and_earlier().find(|&version| service.event_url(version) == path)?;
        Some(Publisher(service, version))
    })
}

/// A page that has rebound its own name to the gateway's address still sends that name.
fn check_host(head: &Parts, local: SocketAddr) -> Result<(), Reply> {
    let mut hosts = head.headers.get_all(HOST).iter();
    match (hosts.next(), hosts.next()) {
        (Some(host), None) if host.to_str().is_ok_and(|it| endpoint(it, local.port()) == Some(local)) => {
            Ok(())
        }
        (Some(_), None) => Err(Reply::refuse(StatusCode::FORBIDDEN, "foreign_host")),
        (None, _) if head.version == http::Version::HTTP_10 => Ok(()),
        // RFC 9112 §3.2.
        _ => Err(Reply::refuse(StatusCode::BAD_REQUEST, "malformed_http")),
    }
}

/// The authority of a URL, if its host is an address.
pub(super) fn endpoint(authority: &str, default_port: u16) -> Option<SocketAddr> {
    authority.parse().or_else(|_| format!("{authority}:{default_port}").parse()).ok()
}

fn describe(device: &Device, head: &Parts) -> Reply {
    let shown = Version::shown_to(&header(head, USER_AGENT.as_str()), device.igd);
    match document(device, head.uri.path(), shown) {
        Some(xml) if matches!(head.method, Method::GET | Method::HEAD) => Reply::xml(xml),
        Some(_) => Reply::wrong_method("GET, HEAD"),
        None => Reply::refuse(StatusCode::NOT_FOUND, "not_found"),
    }
}

fn document(device: &Device, path: &str, shown: Version) -> Option<String> {
    if path == DESCRIPTION_URL {
        return Some(device.describe(shown));
    }
    device.services().find_map(|service| {
        let version =
            device.offered().and_earlier().find(|&version| service.description_url(version) == path)?;
        Some(service.describe(version.min(shown), device.config_id))
    })
}

pub(super) fn header(head: &Parts, name: &str) -> String {
    head.headers
        .get(name)
        .map(|value| String::from_utf8_lossy(value.as_bytes()).into_owned())
        .unwrap_or_default()
}
