//! Hosts in arguments: an address, or a name that the caller resolves (§5.4.16 and §5.4.20).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use super::fault::Fault;

/// In characters (RFC 1035 §2.3.4).
const MAX_NAME: usize = 253;
const MAX_LABEL: usize = 63;

/// The addresses that a service deals in.
pub trait Family: Copy + PartialEq + FromStr {
    const UNSPECIFIED: Self;

    fn of(address: IpAddr) -> Option<Self>;
}

impl Family for Ipv4Addr {
    const UNSPECIFIED: Self = Self::UNSPECIFIED;

    fn of(address: IpAddr) -> Option<Self> {
        if let IpAddr::V4(address) = address { Some(address) } else { None }
    }
}

impl Family for Ipv6Addr {
    const UNSPECIFIED: Self = Self::UNSPECIFIED;

    fn of(address: IpAddr) -> Option<Self> {
        if let IpAddr::V6(address) = address { Some(address) } else { None }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HostArgument<'a, A = Ipv4Addr> {
    Wildcard,
    Address(A),
    Name(&'a str),
}

impl<'a, A: Family> HostArgument<'a, A> {
    /// The wildcard is the empty string, which some clients write as an address or as a star.
    pub fn parse(text: &'a str) -> Option<Self> {
        match text {
            "" | "*" => Some(Self::Wildcard),
            _ if is_name(text) => Some(Self::Name(text)),
            _ => text
                .parse()
                .ok()
                .map(|it| if it == A::UNSPECIFIED { Self::Wildcard } else { Self::Address(it) }),
        }
    }

    pub fn name(self) -> Option<&'a str> {
        if let Self::Name(name) = self { Some(name) } else { None }
    }
}

fn is_name(text: &str) -> bool {
    let name = text.strip_suffix('.').unwrap_or(text);
    let is_label = |label: &str| {
        (1..=MAX_LABEL).contains(&label.len())
            && !label.starts_with('-')
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    // The C library would read `1.2.3` and `0x7f000001` as addresses.
    let is_number = |label: &str| {
        label.bytes().all(|byte| byte.is_ascii_digit()) || label.to_ascii_lowercase().starts_with("0x")
    };
    name.len() <= MAX_NAME && name.split('.').all(is_label) && !name.rsplit('.').next().is_some_and(is_number)
}

/// Why a name has no address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LookupError {
    Unknown,
    TimedOut,
    /// Too many lookups are under way.
    Busy,
}

pub type Lookup = Result<Vec<IpAddr>, LookupError>;

/// What has been found out about the hosts that one request names.
#[derive(Clone, Debug, Default)]
pub struct Resolved {
    pub names: Vec<(String, Lookup)>,
    /// Whether each of these addresses is a sibling of the control point's.
    pub siblings: Vec<(Ipv6Addr, bool)>,
}

impl Resolved {
    /// The names among `hosts` that have not been looked up.
    pub(super) fn missing<A: Family>(&self, hosts: [HostArgument<A>; 2]) -> Vec<String> {
        let names = hosts.into_iter().filter_map(HostArgument::name);
        names.filter(|name| self.lookup(name).is_none()).map(str::to_owned).collect()
    }

    /// `None` for the wildcard. Of a name's addresses, `preferred` if it is one, and otherwise the first.
    pub(super) fn address<A: Family>(
        &self,
        host: HostArgument<A>,
        preferred: Option<A>,
    ) -> Result<Option<A>, Fault> {
        let found = match host {
            HostArgument::Wildcard => return Ok(None),
            HostArgument::Address(address) => return Ok(Some(address)),
            HostArgument::Name(name) => match self.lookup(name) {
                Some(Ok(addresses)) => &addresses[..],
                Some(Err(LookupError::TimedOut)) => return Err(Fault::Failed("lookup_timed_out")),
                Some(Err(LookupError::Busy)) => return Err(Fault::Failed("too_many_lookups")),
                Some(Err(LookupError::Unknown)) | None => &[],
            },
        };
        let addresses: Vec<_> = found.iter().copied().filter_map(A::of).collect();
        // Filtering resolvers answer 0.0.0.0 for a name that they block.
        let first = || addresses.iter().copied().find(|&address| address != A::UNSPECIFIED);
        let address = preferred.filter(|address| addresses.contains(address)).or_else(first);
        address.map(Some).ok_or(Fault::InvalidArgs("unknown_host"))
    }

    /// Every address that `host` stands for.
    pub(super) fn addresses<A: Family>(&self, host: HostArgument<A>) -> Vec<A> {
        match host {
            HostArgument::Wildcard => Vec::new(),
            HostArgument::Address(address) => vec![address],
            HostArgument::Name(name) => {
                self.lookup(name).into_iter().flatten().flatten().copied().filter_map(A::of).collect()
            }
        }
    }

    fn lookup(&self, name: &str) -> Option<&Lookup> {
        self.names.iter().find(|(asked, _)| asked == name).map(|(_, lookup)| lookup)
    }
}
