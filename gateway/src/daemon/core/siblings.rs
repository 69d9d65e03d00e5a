//! Finds out whether two IPv6 addresses are one host's: they are if one link address answers for both.
//!
//! A host may never have sent through the gateway from the address that it wants opened, so the kernel is made to ask.

use std::cell::RefCell;
use std::io;
use std::net::{IpAddr, Ipv6Addr};
use std::rc::{Rc, Weak};
use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::host::{NeighbourTable, Network};

/// Time for a second solicitation, and less than PCP's first retransmission (RFC 6887 §8.1.1).
const PATIENCE: Duration = Duration::from_secs(2);
const FIRST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);
/// An address that nobody has keeps its turn for all of [`PATIENCE`], so these bound what clients add to the kernel's table.
const MAX_PER_CLIENT: usize = 8;
const MAX_IN_ALL: usize = 64;

/// The clients for which the kernel is asking.
#[derive(Default)]
pub struct Siblings(RefCell<Vec<Weak<Ipv6Addr>>>);

impl Siblings {
    /// Whether `address` belongs to the host that has sent from `client` over `link`. In doubt it does not.
    pub async fn confirm(&self, network: &Network, link: u32, client: IpAddr, address: Ipv6Addr) -> bool {
        // An IPv4 client may be any host behind an inner NAT, whose link address is that NAT's.
        let IpAddr::V6(client) = client else { return false };
        // A host can put any address in the neighbour table, even one that is routed to somebody else.
        if ![client, address].into_iter().all(|it| network.is_on_link(link, it.into())) {
            return false;
        }
        self.compare(link, client, address).await.unwrap_or_else(|error| {
            tracing::debug!("cannot tell whether {client} has {address} too: {error}");
            false
        })
    }

    async fn compare(&self, link: u32, client: Ipv6Addr, address: Ipv6Addr) -> io::Result<bool> {
        let table = NeighbourTable::open(link)?;
        let verdict = || -> io::Result<_> {
            Ok(table.confirmed(client)?.zip(table.confirmed(address)?).map(|(own, other)| own == other))
        };
        if let Some(is_same) = verdict()? {
            return Ok(is_same);
        }
        let _turn =
            self.admit(client).ok_or_else(|| io::Error::other("too many addresses are being asked for"))?;
        table.solicit(client)?;
        table.solicit(address)?;
        let (deadline, mut pause) = (Instant::now() + PATIENCE, FIRST_PAUSE);
        while Instant::now() < deadline {
            sleep(pause).await;
            if let Some(is_same) = verdict()? {
                return Ok(is_same);
            }
            pause = (pause * 2).min(LONGEST_PAUSE);
        }
        Ok(false)
    }

    fn admit(&self, client: Ipv6Addr) -> Option<Rc<Ipv6Addr>> {
        let mut turns = self.0.borrow_mut();
        turns.retain(|turn| turn.strong_count() > 0);
        let own = turns.iter().filter_map(Weak::upgrade).filter(|it| **it == client).count();
        let turn = (own < MAX_PER_CLIENT && turns.len() < MAX_IN_ALL).then(|| Rc::new(client))?;
        turns.push(Rc::downgrade(&turn));
        Some(turn)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn solicitations_are_bounded_for_each_client_and_in_all() {
        let siblings = Siblings::default();
        let take =
            |client| Vec::from_iter((0..100).filter_map(|_| siblings.admit(Ipv6Addr::from_bits(client))));
        let first = take(1);
        assert_eq!(first.len(), MAX_PER_CLIENT);
        let others = Vec::from_iter((2..100).flat_map(take));
        assert_eq!(others.len(), MAX_IN_ALL - MAX_PER_CLIENT);
        drop(first);
        assert_eq!(take(200).len(), MAX_PER_CLIENT);
    }
}
