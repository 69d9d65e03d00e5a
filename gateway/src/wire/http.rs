//! HTTP as a UPnP control point needs it: one request and one response for each connection (RFC 9112).

use std::net::{IpAddr, SocketAddr};

use httparse::{Header, ParserConfig, Status};

/// The most that is read of one response, in bytes. The longest descriptions of real routers have a few tens of thousands.
pub const MAX_RESPONSE: usize = 128 << 10;
const MAX_HEADERS: usize = 64;
const MAX_URL: usize = 512;
const USER_AGENT: &str = concat!("Linux UPnP/1.1 portgate/", env!("CARGO_PKG_VERSION"));

/// An `http` URL whose host is an IPv4 address. No name is ever resolved, and so none can lead elsewhere.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Url {
    pub server: SocketAddr,
    /// It begins with a slash, and includes the query.
    path: String,
}

impl Url {
    pub fn parse(text: &str) -> Option<Self> {
        let uri: http::Uri = text.parse().ok().filter(|_| text.len() <= MAX_URL)?;
        let authority = uri.authority().filter(|it| !it.as_str().contains('@'))?;
        (uri.scheme() == Some(&http::uri::Scheme::HTTP)).then_some(())?;
        let address = IpAddr::V4(authority.host().parse().ok()?);
        let port = if authority.as_str().contains(':') { authority.port_u16()? } else { 80 };
        let query = uri.query().map(|query| format!("?{query}")).unwrap_or_default();
        Some(Self { server: SocketAddr::new(address, port), path: format!("{}{query}", uri.path()) })
    }

    /// Resolves a reference that may be relative. One with no leading slash is taken from the root, as miniupnpc takes it
    /// and as routers therefore mean it.
    pub fn join(&self, reference: &str) -> Option<Self> {
        match reference {
            _ if reference.contains("://") => Self::parse(reference),
            _ if reference.starts_with("//") => Self::parse(&format!("http:{reference}")),
            _ => Self::parse(&format!("http://{}/{}", self.server, reference.trim_start_matches('/'))),
        }
    }

    pub fn get(&self) -> Vec<u8> {
        format!("{}\r\n", self.head("GET")).into()
    }

    /// Routers match the name SOAPAction in this very case.
    pub fn post(&self, soap_action: &str, body: &str) -> Vec<u8> {
        let (head, length) = (self.head("POST"), body.len());
        format!(
            "{head}Content-Length: {length}\r\nContent-Type: text/xml; charset=\"utf-8\"\r\n\
             SOAPAction: \"{soap_action}\"\r\n\r\n{body}"
        )
        .into()
    }

    fn head(&self, method: &str) -> String {
        let Self { server, path } = self;
        format!(
            "{method} {path} HTTP/1.1\r\nHost: {server}\r\nUser-Agent: {USER_AGENT}\r\nConnection: close\r\n"
        )
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Response {
    pub status: u16,
    pub body: Vec<u8>,
}

/// What the bytes that have arrived on a connection come to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reading {
    Whole(Response),
    Partial,
    /// The response is malformed, too long or cut short.
    Broken,
}

impl Reading {
    /// `is_closed` says that no more will come. Some routers keep the connection open, so a length is believed first.
    pub fn of(bytes: &[u8], is_closed: bool) -> Self {
        match Self::parse(bytes, is_closed) {
            _ if bytes.len() > MAX_RESPONSE => Self::Broken,
            Some(Self::Partial) if is_closed => Self::Broken,
            reading => reading.unwrap_or(Self::Broken),
        }
    }

    fn parse(mut bytes: &[u8], is_closed: bool) -> Option<Self> {
        loop {
            let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
            let mut head = httparse::Response::new(&mut headers);
            let Status::Complete(length) = lenient().parse_response(&mut head, bytes).ok()? else {
                return Some(Self::Partial);
            };
            let (status, rest) = (head.code?, &bytes[length..]);
            if status < 200 {
                bytes = rest;
                continue;
            }
            let is_chunked = header(head.headers, "Transfer-Encoding")
                .is_some_and(|it| it.eq_ignore_ascii_case("chunked"));
            let body = match header(head.headers, "Content-Length") {
                _ if is_chunked => join_chunks(rest)?,
                Some(length) => {
                    rest.get(..length.parse().ok().filter(|&it: &usize| it <= MAX_RESPONSE)?).map(Vec::from)
                }
                None => is_closed.then(|| rest.into()),
            };
            return Some(body.map_or(Self::Partial, |body| Self::Whole(Response { status, body })));
        }
    }
}

/// The outer `None` is for a malformed body, and the inner one for a body that lacks its end.
fn join_chunks(mut rest: &[u8]) -> Option<Option<Vec<u8>>> {
    let mut body = Vec::new();
    while let Status::Complete((start, size)) = httparse::parse_chunk_size(rest).ok()? {
        if size == 0 {
            return Some(Some(body));
        }
        let end = start + usize::try_from(size).ok().filter(|&it| it <= MAX_RESPONSE)?;
        let Some((chunk, after)) = rest.split_at_checked(end + 2) else { break };
        body.extend(&chunk[start..end]);
        rest = after;
    }
    Some(None)
}

/// Takes the slips that small servers make in their headers.
pub(super) fn lenient() -> ParserConfig {
    let mut config = ParserConfig::default();
    config
        .allow_spaces_after_header_name_in_responses(true)
        .allow_multiple_spaces_in_response_status_delimiters(true)
        .ignore_invalid_headers_in_responses(true);
    config
}

pub(super) fn header<'a>(headers: &[Header<'a>], name: &str) -> Option<&'a str> {
    let header = headers.iter().find(|header| header.name.eq_ignore_ascii_case(name))?;
    Some(str::from_utf8(header.value).ok()?.trim())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_names_an_address_and_cannot_break_out_of_its_request_line() {
        let base = Url::parse("http://192.0.2.1:5000/desc/root.xml").unwrap();
        for (reference, server, path) in [
            ("/ctl/IP?x=1", "192.0.2.1:5000", "/ctl/IP?x=1"),
            ("ctl", "192.0.2.1:5000", "/ctl"),
            ("HTTP://192.0.2.7/c", "192.0.2.7:80", "/c"),
            ("//192.0.2.7:81", "192.0.2.7:81", "/"),
        ] {
            assert_eq!(
                base.join(reference),
                Some(Url { server: server.parse().unwrap(), path: path.into() })
            );
        }
        for reference in [
            "https://192.0.2.1/",
            "http://router.example/",
            "http://192.0.2.1@192.0.2.7/",
            "http://192.0.2.1:99999/",
            "/a HTTP/1.1\r\nX: y",
        ] {
            assert_eq!(base.join(reference), None, "{reference}");
        }
    }

    #[test]
    fn a_body_ends_by_its_length_its_last_chunk_or_the_close() {
        let whole = Reading::Whole(Response { status: 200, body: b"hello".into() });
        for (text, needs_close) in [
            ("HTTP/1.1 200 OK\r\ncontent-length : 5\r\n\r\nhello", false),
            ("HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200 OK\nContent-Length: 5\n\nhello", false),
            ("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhe\r\n3\r\nllo\r\n0\r\n", false),
            ("HTTP/1.0 200 OK\r\n\r\nhello", true),
        ] {
            assert_eq!(Reading::of(text.as_bytes(), needs_close), whole, "{text}");
            for length in 0..text.len() {
                assert_eq!(
                    Reading::of(&text.as_bytes()[..length], false),
                    Reading::Partial,
                    "{text} at {length}"
                );
            }
        }
    }

    #[test]
    fn a_response_that_is_too_long_or_cut_short_is_broken() {
        let endless = format!("HTTP/1.0 200 OK\r\n\r\n{}", " ".repeat(MAX_RESPONSE));
        for (text, is_closed) in [
            (endless.as_str(), false),
            ("HTTP/1.1 200 OK\r\nContent-Length: 99999999\r\n\r\n", false),
            ("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\nffffffffffffffff\r\n", false),
            ("HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\nhell", true),
            ("SSH-2.0-dropbear\r\n", false),
        ] {
            assert_eq!(Reading::of(text.as_bytes(), is_closed), Reading::Broken, "{text:.80}");
        }
    }
}
