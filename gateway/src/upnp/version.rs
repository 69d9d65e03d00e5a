//! The two versions of the IGD standard, and who gets which.

use crate::config::IgdVersion;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Version {
    V1 = 1,
    V2 = 2,
}

/// Parts of the User-Agent of clients that give up on version 2: Windows and Xbox, Windows' function
/// discovery, and Apple's mDNSResponder, which poses as an old Windows.
const VERSION_1_AGENTS: [&str; 3] = ["microsoft", "fdssdp", "upnp/1.0; windows"];

impl Version {
    /// The latest version that the gateway answers in.
    pub fn offered(igd: IgdVersion) -> Self {
        if igd == IgdVersion::V1 { Self::V1 } else { Self::V2 }
    }

    /// The version in which the gateway describes itself to this client.
    pub fn shown_to(user_agent: &str, igd: IgdVersion) -> Self {
        let agent = user_agent.to_ascii_lowercase();
        let needs_v1 = VERSION_1_AGENTS.iter().any(|part| agent.contains(part));
        if igd == IgdVersion::Auto && needs_v1 { Self::V1 } else { Self::offered(igd) }
    }

    /// This version and the earlier ones, all of which it must serve (UDA §1.3.2).
    pub fn and_earlier(self) -> impl Iterator<Item = Self> {
        [Self::V1, Self::V2].into_iter().filter(move |&version| version <= self)
    }

    pub fn number(self) -> u8 {
        self as u8
    }
}
