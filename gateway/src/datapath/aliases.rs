//! Tells the programs which public endpoints lead to this gateway, so that they hairpin those too.

use std::io;
use std::net::{IpAddr, SocketAddr};

use gateway_common::endpoint::{Endpoint, Port};

use super::Datapath;
use super::sys::Scan;

impl Datapath {
    /// Pairs each of these external addresses, as a whole, with the outer address that a one-to-one NAT gives it.
    pub fn set_outer_addresses(&mut self, pairs: Vec<(IpAddr, IpAddr)>) -> io::Result<()> {
        if self.outer_addresses.as_ref() == Some(&pairs) {
            return Ok(());
        }
        let wholes = pairs.iter().filter_map(|pair| match *pair {
            (IpAddr::V4(external), IpAddr::V4(outer)) => {
                Some([external, outer].map(|it| Endpoint::whole(it.into())))
            }
            _ => None,
        });
        let wanted =
            Vec::from_iter(wholes.flat_map(|[external, outer]| [(external, outer), (outer, external)]));
        // Only the map knows what an earlier daemon has left in it.
        let (aliases, mut stale) = (&self.maps.aliases, Vec::new());
        aliases.for_each(|key, _| {
            stale.extend(
                (key == Endpoint::whole(key.address) && wanted.iter().all(|it| it.0 != key)).then_some(key),
            );
        })?;
        stale.iter().try_for_each(|key| aliases.remove(key))?;
        wanted.iter().try_for_each(|(key, other)| aliases.set(key, *other))?;
        self.outer_addresses = Some(pairs);
        Ok(())
    }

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
