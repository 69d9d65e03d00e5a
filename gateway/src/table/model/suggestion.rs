//! The public endpoint that a client asks for.

use std::net::{IpAddr, SocketAddr};

use crate::net::Port;

/// What a client would like the public endpoint to be.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Suggestion {
    pub address: Option<IpAddr>,
    pub port: Option<Port>,
    /// Fail rather than assign anything else: PREFER_FAILURE, or UPnP's AddPortMapping.
    pub exact: bool,
}

impl Suggestion {
    /// This port or none, on any address.
    pub fn exactly(port: Port) -> Self {
        Self { address: None, port: Some(port), exact: true }
    }

    pub fn admits(self, public: SocketAddr) -> bool {
        !self.exact
            || (self.port.is_none_or(|port| port.0 == public.port())
                && self.address.is_none_or(|address| address == public.ip()))
    }
}
