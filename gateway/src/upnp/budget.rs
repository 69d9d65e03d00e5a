//! Bounds what searches can make one LAN address send. A search for everything draws nine responses.

use std::collections::HashMap;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

const WINDOW: Duration = Duration::from_secs(1);
const MAX_PER_HOST: usize = 256;
/// Also bounds the hosts that are remembered, since each has had a response.
const MAX_IN_ALL: usize = 2048;

/// The responses sent in the present window.
#[derive(Default)]
pub struct SearchBudget {
    ends: Option<Instant>,
    by_host: HashMap<Ipv4Addr, usize>,
    in_all: usize,
}

impl SearchBudget {
    /// Allows all of a search's responses, or gives the reason for sending none.
    pub fn spend(&mut self, host: Ipv4Addr, responses: usize, now: Instant) -> Result<(), &'static str> {
        if self.ends.is_none_or(|at| at <= now) {
            *self = Self { ends: Some(now + WINDOW), ..Self::default() };
        }
        let own = self.by_host.get(&host).unwrap_or(&0) + responses;
        if own > MAX_PER_HOST || self.in_all + responses > MAX_IN_ALL {
            return Err("too_many_searches");
        }
        self.by_host.insert(host, own);
        self.in_all += responses;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_searches_is_bounded_and_one_hosts_flood_costs_no_other() {
        let (mut budget, now) = (SearchBudget::default(), Instant::now());
        let mut flood =
            |host: u32, at| (0..1000).filter(|_| budget.spend(host.into(), 8, at).is_ok()).count() * 8;
        assert_eq!([flood(1, now), flood(2, now), flood(1, now)], [MAX_PER_HOST, MAX_PER_HOST, 0]);
        assert_eq!((1..100).map(|host| flood(host, now + WINDOW)).sum::<usize>(), MAX_IN_ALL);
        assert_eq!(budget.by_host.len(), MAX_IN_ALL / MAX_PER_HOST);
    }
}
