//! The status page: its files, and what an HTTP request asks of it.

use std::net::IpAddr;

use clap::ValueEnum;
use http::header::{self, HOST};
use http::request::Parts;
use http::uri::Authority;
use http::{HeaderValue, Method, Response, StatusCode};
use serde::Serialize;

use super::{HostOrder, HostRow, MappingRow};
use crate::text::printable;

/// The page loads nothing from elsewhere, and the browser refuses to make markup of any string.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
                      connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
                      require-trusted-types-for 'script'";

pub const JSON: &str = "application/json";

pub enum Route {
    /// Its type and its contents.
    File(&'static str, &'static str),
    Metrics,
    Status,
    Mappings(Search),
    Hosts(HostOrder),
}

/// A request that the page denies: the HTTP status, the reason that is counted, and what a person can do about it.
pub struct Refusal(pub StatusCode, pub &'static str, pub &'static str);

/// `names` are those that the page may be asked for by, beside addresses and `localhost`.
pub fn route(head: &Parts, names: &[String]) -> Result<Route, Refusal> {
    if !matches!(head.method, Method::GET | Method::HEAD) {
        return Err(Refusal(StatusCode::METHOD_NOT_ALLOWED, "wrong_method", "This page is read-only."));
    }
    Ok(match head.uri.path() {
        // They name no host or port, and scrapers go by any name.
        "/metrics" => Route::Metrics,
        _ if !is_own_name(head, names) => {
            let advice = "Use the gateway's address, or add this name to admin.names.";
            return Err(Refusal(StatusCode::FORBIDDEN, "foreign_host", advice));
        }
        "/" => Route::File("text/html; charset=utf-8", include_str!("index.html")),
        "/page.css" => Route::File("text/css; charset=utf-8", include_str!("page.css")),
        "/page.js" => Route::File("text/javascript; charset=utf-8", include_str!("page.js")),
        "/icon.svg" => Route::File("image/svg+xml", include_str!("icon.svg")),
        "/status.json" => Route::Status,
        "/mappings.json" => Route::Mappings(Search::new(head.uri.query().unwrap_or_default())),
        "/hosts.json" => Route::Hosts(order(head.uri.query().unwrap_or_default())?),
        _ => return Err(Refusal(StatusCode::NOT_FOUND, "not_found", "Try / or /metrics.")),
    })
}

fn order(query: &str) -> Result<HostOrder, Refusal> {
    let Some((_, name)) = form_urlencoded::parse(query.as_bytes()).find(|(key, _)| key == "sort") else {
        return Ok(HostOrder::default());
    };
    let advice = "Sort by bytes, rate, sent, received, sessions or host.";
    HostOrder::from_str(&name, true).map_err(|_| Refusal(StatusCode::BAD_REQUEST, "unknown_order", advice))
}

/// A web site that has rebound its own name to the gateway's address still sends that name.
fn is_own_name(head: &Parts, names: &[String]) -> bool {
    let authority = head.headers.get(HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
    authority.is_some_and(|authority| {
        let host = authority.host().trim_end_matches('.');
        host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
            || host.eq_ignore_ascii_case("localhost")
            || names.iter().any(|name| name.trim_end_matches('.').eq_ignore_ascii_case(host))
    })
}

pub fn response(content_type: &'static str, body: String) -> Response<String> {
    let mut response = Response::new(body);
    let headers = [
        (header::CONTENT_TYPE, content_type),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
        (header::ALLOW, "GET, HEAD"),
    ];
    response.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

impl Refusal {
    pub fn into_response(self) -> Response<String> {
        let mut response = response("text/plain; charset=utf-8", format!("{}\n", self.2));
        *response.status_mut() = self.0;
        response
    }
}

/// Words that must all occur in a row, in any letter case.
pub struct Search(Vec<String>);

impl Search {
    const MAX_WORDS: usize = 8;

    fn new(query: &str) -> Self {
        let text = form_urlencoded::parse(query.as_bytes()).find(|(key, _)| key == "search");
        let text = text.map(|(_, text)| text.to_lowercase()).unwrap_or_default();
        Self(text.split_whitespace().take(Self::MAX_WORDS).map(String::from).collect())
    }

    /// `row` is only made if there is something to look for.
    pub fn finds(&self, row: impl FnOnce() -> MappingRow) -> bool {
        if self.0.is_empty() {
            return true;
        }
        let MappingRow { protocol, internal, external, public, source, description, tunnel, .. } = row();
        let (b4, description) =
            (tunnel.map(|b4| b4.to_string()).unwrap_or_default(), printable(&description));
        let text = format!("{protocol} {internal} {b4} {external} {public} {source} {description}");
        let text = text.to_lowercase();
        self.0.iter().all(|word| text.contains(word))
    }
}

/// What `/mappings.json` holds.
#[derive(Serialize)]
pub struct Found {
    /// How many match; `rows` has the first of them.
    matches: usize,
    rows: Vec<MappingRow>,
}

impl Found {
    pub const MAX_ROWS: usize = 200;

    /// Descriptions are written as in a terminal, since direction overrides mislead on a page too.
    pub fn new(matches: usize, mut rows: Vec<MappingRow>) -> Self {
        rows.iter_mut().for_each(|row| row.description = printable(&row.description));
        Self { matches, rows }
    }
}

/// What `/hosts.json` holds.
#[derive(Serialize)]
pub struct Busiest<'a> {
    /// How many hosts there are; `rows` has the first of them.
    hosts: usize,
    rows: Vec<&'a HostRow>,
}

impl<'a> Busiest<'a> {
    const MAX_ROWS: usize = 20;

    pub fn new(all: &'a [HostRow], order: HostOrder) -> Self {
        let mut rows = Vec::from_iter(all);
        order.sort(&mut rows);
        rows.truncate(Self::MAX_ROWS);
        Self { hosts: all.len(), rows }
    }
}
