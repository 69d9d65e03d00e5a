//! Static mappings that the administrator adds at run time.
//!
//! One is made as a client's is, so success means on disk and granted upstream. From then on it is kept as a
//! configured forward is. Rules and quotas do not bind it.

use std::net::SocketAddr;

use super::policy::AllowedPorts;
use super::{Filters, Mapping, Owner, Refusal, Request, Shape, Step, Wish, Wording};
use crate::net::{Internal, Port, Protocol};

impl Request {
    /// For the public `port`. Repeating it changes the description.
    pub fn added(protocol: Protocol, port: Port, internal: Internal, description: Option<String>) -> Self {
        Self {
            protocol,
            internal,
            pinhole: false,
            wish: Wish { address: None, port: Some(port), exact: true },
            shape: Shape::Single,
            owner: Owner::Static,
            description,
            wording: Wording { added: true, ..Wording::default() }.boxed(),
            filters: Filters::Replace(Vec::new()),
            enabled: true,
            lease: None,
        }
    }
}

impl Mapping {
    pub fn is_added(&self) -> bool {
        self.wording.as_ref().is_some_and(|wording| wording.added)
    }

    /// Whether a `[[forward]]` table made it.
    pub fn is_configured(&self) -> bool {
        self.owner == Owner::Static && !self.is_added()
    }
}

impl Step<'_> {
    /// `existing` has the public port. It is never displaced: the administrator can delete it first.
    pub(super) fn judge_added(
        &mut self,
        request: &Request,
        existing: Option<&Mapping>,
    ) -> Result<AllowedPorts, Refusal> {
        let Request { protocol, internal, wish, .. } = *request;
        if existing.is_some_and(|it| !it.is_added() || it.internal != internal) {
            return Err(Refusal::PortTakenByOther);
        } else if !self.table.policy.may_forward_to(internal.host) {
            return Err(Refusal::Policy);
        }
        if let (Ok(address), Some(port)) = (self.address_for(internal.host, None), wish.port) {
            self.end_hold((protocol, SocketAddr::new(address, port.0)));
        }
        Ok(AllowedPorts::any())
    }
}
