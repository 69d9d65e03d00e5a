//! Tells the programs which public endpoints lead to this gateway, so that they hairpin those too.

use std::io;
use std::net::SocketAddr;

use gateway_common::endpoint::{Endpoint, Port};

use super::Datapath;

impl Datapath {
    /// Pairs `external` with `public`, or with nothing.
    pub(super) fn set_alias(&self, external: Endpoint, public: Option<SocketAddr>) -> io::Result<()> {
        let aliases = &self.maps.aliases;
        let public = match public {
            Some(SocketAddr::V4(at)) => {
                Some(Endpoint::new(external.protocol, (*at.ip()).into(), Port::new(at.port())))
            }
            _ => None,
        };
        if let Some(old) = aliases.get(&external).ok().filter(|&old| Some(old) != public) {
            aliases.remove(&external)?;
            // The next NAT may have given the old endpoint to another mapping of ours since.
            if aliases.get(&old).is_ok_and(|it| it == external) {
                aliases.remove(&old)?;
            }
        }
        public.map_or(Ok(()), |public| {
            aliases.set(&external, public).and_then(|()| aliases.set(&public, external))
        })
    }
}
