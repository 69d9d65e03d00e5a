//! Hosts in arguments: an address, or a name that the caller resolves (§5.4.16 and §5.4.20).

use std::net::Ipv4Addr;

use super::fault::Fault;

/// In characters (RFC 1035 §2.3.4).
const MAX_NAME: usize = 253;
const MAX_LABEL: usize = 63;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HostArgument<'a> {
    Wildcard,
    Address(Ipv4Addr),
    Name(&'a str),
}

impl<'a> HostArgument<'a> {
    /// The wildcard is the empty string, which some clients write as an address.
    pub fn parse(text: &'a str) -> Option<Self> {
        match text {
            "" | "0.0.0.0" => Some(Self::Wildcard),
            _ if is_name(text) => Some(Self::Name(text)),
            _ => text.parse().ok().map(Self::Address),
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

pub type Lookup = Result<Vec<Ipv4Addr>, LookupError>;

/// What became of the names that one request holds.
#[derive(Clone, Debug, Default)]
pub struct Resolved(pub Vec<(String, Lookup)>);

impl Resolved {
    /// The names among `hosts` that have not been looked up.
    pub(super) fn missing(&self, hosts: [HostArgument; 2]) -> Vec<String> {
        let names = hosts.into_iter().filter_map(HostArgument::name);
        names.filter(|name| self.lookup(name).is_none()).map(str::to_owned).collect()
    }

    /// `None` for the wildcard. Of a name's addresses, `preferred` if it is one, and otherwise the first.
    pub(super) fn address(
        &self,
        host: HostArgument,
        preferred: Option<Ipv4Addr>,
    ) -> Result<Option<Ipv4Addr>, Fault> {
        let addresses = match host {
            HostArgument::Wildcard => return Ok(None),
            HostArgument::Address(address) => return Ok(Some(address)),
            HostArgument::Name(name) => match self.lookup(name) {
                Some(Ok(addresses)) => &addresses[..],
                Some(Err(LookupError::TimedOut)) => return Err(Fault::Failed("lookup_timed_out")),
                Some(Err(LookupError::Busy)) => return Err(Fault::Failed("too_many_lookups")),
                Some(Err(LookupError::Unknown)) | None => &[],
            },
        };
        // Filtering resolvers answer 0.0.0.0 for a name that they block.
        let first = || addresses.iter().copied().find(|address| !address.is_unspecified());
        let address = preferred.filter(|address| addresses.contains(address)).or_else(first);
        address.map(Some).ok_or(Fault::InvalidArgs("unknown_host"))
    }

    fn lookup(&self, name: &str) -> Option<&Lookup> {
        self.0.iter().find(|(asked, _)| asked == name).map(|(_, lookup)| lookup)
    }
}
