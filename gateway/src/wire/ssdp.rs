//! SSDP messages (UPnP Device Architecture 1.1 §1).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::{Duration, SystemTime};

use super::http;

pub const PORT: u16 = 1900;
/// Where advertisements and multicast searches go.
pub const GROUP: Ipv4Addr = Ipv4Addr::new(239, 255, 255, 250);
/// The same in IPv6, for the link and for the site (Annex A).
pub const LINK_GROUP: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0xc);
pub const SITE_GROUP: Ipv6Addr = Ipv6Addr::new(0xff05, 0, 0, 0, 0, 0, 0, 0xc);
/// The longest datagram that is read.
pub const MAX_DATAGRAM: usize = 2048;
const MAX_HEADERS: usize = 32;

/// Where a device on this address advertises.
pub fn group_of(address: IpAddr) -> SocketAddr {
    if address.is_ipv4() { (GROUP, PORT).into() } else { (LINK_GROUP, PORT).into() }
}

/// An M-SEARCH request (§1.3.2).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Search {
    /// ST.
    pub target: String,
    /// MX, which a unicast search need not have.
    pub max_wait: Option<Duration>,
    pub user_agent: String,
}

/// Why a datagram is not a [`Search`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SsdpError {
    TooLong,
    Malformed,
    /// Such as another device's NOTIFY.
    NotASearch,
}

impl SsdpError {
    pub fn reason(self) -> &'static str {
        match self {
            Self::TooLong => "too_long",
            Self::Malformed => "malformed",
            Self::NotASearch => "not_a_search",
        }
    }
}

impl Search {
    /// HOST is not read: clients put the multicast group there on unicast searches too.
    pub fn parse(datagram: &[u8]) -> Result<Self, SsdpError> {
        if datagram.len() > MAX_DATAGRAM {
            return Err(SsdpError::TooLong);
        }
        // Some libraries leave out the closing blank line.
        let closed = [datagram, b"\r\n\r\n"].concat();
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut request = httparse::Request::new(&mut headers);
        if !request.parse(&closed).is_ok_and(|status| status.is_complete()) {
            return Err(SsdpError::Malformed);
        }
        if request.method != Some("M-SEARCH") {
            return Err(SsdpError::NotASearch);
        }
        let header = |name| Some(http::header(request.headers, name)?.trim_matches('"'));
        if request.path != Some("*") || header("MAN") != Some("ssdp:discover") {
            return Err(SsdpError::Malformed);
        }
        Ok(Self {
            target: header("ST").ok_or(SsdpError::Malformed)?.to_owned(),
            max_wait: header("MX").and_then(|seconds| seconds.parse().ok()).map(Duration::from_secs),
            user_agent: header("USER-AGENT").unwrap_or_default().to_owned(),
        })
    }
}

/// An M-SEARCH request. It has MX and the group as its HOST even when it goes to one device, since devices that predate
/// unicast searches expect both.
pub fn search(target: &str) -> String {
    format!(
        "M-SEARCH * HTTP/1.1\r\nHOST: {GROUP}:{PORT}\r\nMAN: \"ssdp:discover\"\r\nMX: 1\r\nST: {target}\r\n\r\n"
    )
}

/// A search response (§1.3.3).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Found {
    /// ST.
    pub target: String,
    pub location: String,
}

impl Found {
    pub fn parse(datagram: &[u8]) -> Option<Self> {
        (datagram.len() <= MAX_DATAGRAM).then_some(())?;
        let closed = [datagram, b"\r\n\r\n"].concat();
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut response = httparse::Response::new(&mut headers);
        let is_whole = http::lenient().parse_response(&mut response, &closed).ok()?.is_complete();
        (is_whole && response.code == Some(200)).then_some(())?;
        let header = |name| http::header(response.headers, name).map(str::to_owned);
        Some(Self { target: header("ST")?, location: header("LOCATION")? })
    }
}

/// One thing that can be discovered: a device, a device type or a service type.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Advertisement {
    /// NT in a notification, ST in a search response.
    pub target: String,
    pub usn: String,
}

/// What every message of one root device on one address has in common.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sender {
    pub group: SocketAddr,
    pub location: String,
    pub server: String,
    pub max_age: Duration,
    pub boot_id: u32,
    pub config_id: u32,
}

impl Sender {
    /// §1.2.2.
    pub fn alive(&self, advertisement: &Advertisement) -> String {
        self.notify(advertisement, "ssdp:alive", &self.whereabouts())
    }

    /// §1.2.3.
    pub fn byebye(&self, advertisement: &Advertisement) -> String {
        self.notify(advertisement, "ssdp:byebye", "")
    }

    /// §1.3.3.
    pub fn response(&self, Advertisement { target, usn }: &Advertisement, date: SystemTime) -> String {
        let (whereabouts, ids, date) = (self.whereabouts(), self.ids(), httpdate::fmt_http_date(date));
        format!(
            "HTTP/1.1 200 OK\r\n{whereabouts}DATE: {date}\r\nEXT:\r\nST: {target}\r\nUSN: {usn}\r\n{ids}\r\n"
        )
    }

    fn notify(&self, Advertisement { target, usn }: &Advertisement, subtype: &str, more: &str) -> String {
        let (group, ids) = (self.group, self.ids());
        format!(
            "NOTIFY * HTTP/1.1\r\nHOST: {group}\r\n{more}NT: {target}\r\nNTS: {subtype}\r\nUSN: {usn}\r\n{ids}\r\n"
        )
    }

    fn whereabouts(&self) -> String {
        let Self { location, server, max_age, .. } = self;
        format!(
            "CACHE-CONTROL: max-age={}\r\nLOCATION: {location}\r\nSERVER: {server}\r\n",
            max_age.as_secs()
        )
    }

    fn ids(&self) -> String {
        format!("BOOTID.UPNP.ORG: {}\r\nCONFIGID.UPNP.ORG: {}\r\n", self.boot_id, self.config_id)
    }
}
