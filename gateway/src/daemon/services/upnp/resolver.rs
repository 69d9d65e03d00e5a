//! Looks host names up with the system's resolver, which knows `/etc/hosts` and the LAN's own DNS.
//!
//! It blocks and cannot be interrupted, so each lookup has a thread that nothing waits for, not even the exit.

use std::cell::RefCell;
use std::net::{IpAddr, ToSocketAddrs};
use std::sync::{Arc, Weak};
use std::thread;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::sync::oneshot;
use tokio::time::timeout;

use crate::upnp::{Lookup, LookupError, Resolved};

/// With the wait for upstream that may follow, an action stays within its 30 s (UDA §3.2.2).
const PATIENCE: Duration = Duration::from_secs(4);
const MAX_PER_HOST: usize = 8;
const MAX_IN_ALL: usize = 64;

/// For whom each thread works. A lookup that was given up on counts until its thread ends.
#[derive(Default)]
pub struct Resolver(RefCell<Vec<Weak<IpAddr>>>);

impl Resolver {
    pub async fn resolve(&self, peer: IpAddr, names: Vec<String>) -> Resolved {
        let lookups = join_all(names.iter().map(|name| self.look_up(peer, name.clone()))).await;
        Resolved { names: names.into_iter().zip(lookups).collect(), ..Resolved::default() }
    }

    async fn look_up(&self, peer: IpAddr, name: String) -> Lookup {
        let turn = self.admit(peer).ok_or(LookupError::Busy)?;
        let (sender, answer) = oneshot::channel();
        let work = move || {
            let found = addresses(&name);
            drop(turn);
            // Fails only when the request has been given up on.
            let _ = sender.send(found);
        };
        thread::Builder::new().name("lookup".into()).spawn(work).map_err(|_| LookupError::Busy)?;
        timeout(PATIENCE, answer).await.ok().and_then(Result::ok).ok_or(LookupError::TimedOut)?
    }

    fn admit(&self, peer: IpAddr) -> Option<Arc<IpAddr>> {
        let mut turns = self.0.borrow_mut();
        turns.retain(|turn| turn.strong_count() > 0);
        let own = turns.iter().filter_map(Weak::upgrade).filter(|host| **host == peer).count();
        let turn = (own < MAX_PER_HOST && turns.len() < MAX_IN_ALL).then(|| Arc::new(peer))?;
        turns.push(Arc::downgrade(&turn));
        Some(turn)
    }
}

fn addresses(name: &str) -> Lookup {
    let found = (name, 0).to_socket_addrs().map_err(|_| LookupError::Unknown)?;
    Ok(found.map(|at| at.ip()).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lookups_are_bounded_for_each_host_and_in_all() {
        let resolver = Resolver::default();
        let take = |host| -> Vec<_> {
            (0..100).filter_map(|_| resolver.admit(IpAddr::from([192, 168, 1, host]))).collect()
        };
        let first = take(2);
        assert_eq!(first.len(), MAX_PER_HOST);
        let others: Vec<_> = (3..100).flat_map(take).collect();
        assert_eq!(others.len(), MAX_IN_ALL - MAX_PER_HOST);
        drop(first);
        assert_eq!(take(200).len(), MAX_PER_HOST);
    }
}
