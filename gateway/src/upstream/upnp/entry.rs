//! A router's port mapping entries: how they are named in a call, read from a reply, and known for this gateway's own.

use std::net::{IpAddr, SocketAddr};

use super::control_point::Call;
use crate::net::{Port, Protocol};
use crate::upstream::dialect::Inside;
use crate::wire::igd::Elements;

/// Every description that portgate gives a router begins with this.
const PREFIX: &str = "portgate-";
/// Routers keep descriptions in fixed buffers, of which miniupnpd's is among the smallest.
const MAX_DESCRIPTION: usize = 63;

/// Begins the description of each entry that one uplink of one gateway makes. It is the same after a restart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Signature(pub u32);

impl Signature {
    fn text(self) -> String {
        format!("{PREFIX}{:08x}", self.0)
    }

    /// Many routers neither undo nor make XML's escapes, so a description has only characters that need none.
    pub fn describe(self, description: &str) -> String {
        let plain = description
            .chars()
            .map(|c| if c.is_ascii_alphanumeric() || " -_.:/()".contains(c) { c } else { '_' });
        let whole: String = self.text().chars().chain([' ']).chain(plain).take(MAX_DESCRIPTION).collect();
        whole.trim_end().to_owned()
    }
}

pub struct Entry {
    pub endpoint: SocketAddr,
    pub is_enabled: bool,
    /// The seconds that are left; zero for a permanent entry.
    pub lease: u32,
    description: String,
}

impl Entry {
    pub fn read(elements: &Elements) -> Option<Self> {
        let client: IpAddr = elements.text("NewInternalClient")?.parse().ok()?;
        Some(Self {
            endpoint: SocketAddr::new(client, elements.text("NewInternalPort")?.parse().ok()?),
            is_enabled: !matches!(elements.text("NewEnabled"), Some("0" | "false" | "no")),
            lease: elements.text("NewLeaseDuration").and_then(|it| it.parse().ok()).unwrap_or(0),
            description: elements.text("NewPortMappingDescription").unwrap_or_default().to_owned(),
        })
    }

    /// Whether this gateway has made it, on any address with its present signature, or on `own` with one that it has lost.
    pub fn is_made_by(&self, signature: Signature, own: IpAddr) -> bool {
        self.description.starts_with(&signature.text()) || (self.is_signed() && self.endpoint.ip() == own)
    }

    /// Whether its description is that of any portgate.
    pub fn is_signed(&self) -> bool {
        self.description.starts_with(PREFIX)
    }
}

/// The protocol and the public port of an entry that GetGenericPortMappingEntry has returned.
pub fn name_in(elements: &Elements) -> Option<(Protocol, Port)> {
    let word = elements.text("NewProtocol")?;
    let protocol =
        [Protocol::TCP, Protocol::UDP].into_iter().find(|it| it.name().eq_ignore_ascii_case(word))?;
    Some((protocol, Port(elements.text("NewExternalPort")?.parse().ok()?)))
}

/// The arguments are in the order of the standard, on which some routers rely.
fn call(action: &'static str, sender: IpAddr, protocol: Protocol, public: Port) -> Call {
    let arguments = vec![
        ("NewRemoteHost", String::new()),
        ("NewExternalPort", public.0.to_string()),
        ("NewProtocol", protocol.name().to_uppercase()),
    ];
    Call { sender, action, arguments }
}

pub fn look(inside: Inside, public: Port) -> Call {
    call("GetSpecificPortMappingEntry", inside.sender, inside.protocol, public)
}

pub fn delete(sender: IpAddr, protocol: Protocol, public: Port) -> Call {
    call("DeletePortMapping", sender, protocol, public)
}

/// `action` is AddPortMapping or AddAnyPortMapping.
pub fn add(action: &'static str, inside: Inside, public: Port, description: String, lease: u32) -> Call {
    let mut call = call(action, inside.sender, inside.protocol, public);
    call.arguments.extend([
        ("NewInternalPort", inside.endpoint.port().to_string()),
        ("NewInternalClient", inside.endpoint.ip().to_string()),
        ("NewEnabled", "1".into()),
        ("NewPortMappingDescription", description),
        ("NewLeaseDuration", lease.to_string()),
    ]);
    call
}
