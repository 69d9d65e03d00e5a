//! What a relay has its caller send, and what the caller brings back.

use std::net::{IpAddr, SocketAddr};

use crate::wire::http::Response;

/// Names one HTTP exchange.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CallId(pub u64);

/// A request, and the addresses that it goes from and to.
pub struct Transmit {
    pub source: IpAddr,
    pub server: SocketAddr,
    pub bytes: Vec<u8>,
    /// Set for an HTTP request, which goes by a TCP connection of its own. Any other request is a datagram.
    pub call: Option<CallId>,
}

impl Transmit {
    pub fn datagram(source: IpAddr, server: SocketAddr, bytes: Vec<u8>) -> Self {
        Self { source, server, bytes, call: None }
    }
}

#[derive(Clone, Copy)]
pub enum Arrival<'a> {
    /// `destination` is `None` where it does not matter which of the gateway's addresses the datagram came to.
    Datagram { source: SocketAddr, destination: Option<IpAddr>, bytes: &'a [u8] },
    /// An HTTP exchange has ended. `None` says that it brought no whole response.
    Response(CallId, Option<&'a Response>),
}

impl<'a> Arrival<'a> {
    /// The bytes of a datagram, and none of an HTTP response.
    pub fn datagram(self) -> &'a [u8] {
        if let Self::Datagram { bytes, .. } = self { bytes } else { &[] }
    }
}
