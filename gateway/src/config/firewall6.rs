//! The `[firewall6]` section.

use serde::Deserialize;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Firewall6 {
    pub enabled: bool,
    /// Whether echo requests come in unsolicited (RFC 4890 §4.3.1).
    pub ping: bool,
    /// Whether ESP, AH, IKE and HIP do (RFC 6092 REC-21 to REC-26).
    pub ipsec: bool,
    /// Whether unique local addresses may cross the gateway (RFC 6092 REC-7).
    pub unique_local: bool,
}

impl Default for Firewall6 {
    fn default() -> Self {
        Self { enabled: false, ping: true, ipsec: true, unique_local: false }
    }
}
