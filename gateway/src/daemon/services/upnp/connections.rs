//! Bounds the HTTP connections, so that slow, idle or busy ones shut nobody out.

use std::collections::HashMap;
use std::net::IpAddr;
use std::rc::{Rc, Weak};

use tokio::sync::Mutex;
use tokio::task::{AbortHandle, yield_now};

const MAX_PER_HOST: usize = 64;
const MAX_IN_ALL: usize = 512;

#[derive(Default)]
pub struct Connections {
    /// The tasks that serve connections, oldest first.
    tasks: Vec<(IpAddr, AbortHandle)>,
    turns: HashMap<IpAddr, Weak<Turns>>,
}

/// What one host's connections share, so that many get no more of the daemon's time than one.
#[derive(Default)]
pub struct Turns(Mutex<()>);

impl Turns {
    /// Lets one request go ahead each time that every other task has run.
    pub async fn take(&self) {
        let _turn = self.0.lock().await;
        yield_now().await;
    }
}

impl Connections {
    pub fn turns(&mut self, host: IpAddr) -> Rc<Turns> {
        self.turns.retain(|_, turns| turns.strong_count() > 0);
        let turns = self.turns.get(&host).and_then(Weak::upgrade).unwrap_or_default();
        self.turns.insert(host, Rc::downgrade(&turns));
        turns
    }

    /// Takes a new connection. Past a bound, ends the oldest one of the host with the most, and names that host.
    pub fn admit(&mut self, host: IpAddr, task: AbortHandle) -> Option<IpAddr> {
        self.tasks.retain(|(_, task)| !task.is_finished());
        self.tasks.push((host, task));
        let mut counts = HashMap::<IpAddr, usize>::new();
        for &(host, _) in &self.tasks {
            *counts.entry(host).or_default() += 1;
        }
        let most = *counts.values().max()?;
        if most <= MAX_PER_HOST && self.tasks.len() <= MAX_IN_ALL {
            return None;
        }
        let oldest = self.tasks.iter().position(|(host, _)| counts[host] == most)?;
        let (host, task) = self.tasks.remove(oldest);
        task.abort();
        Some(host)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn admit_idle(connections: &mut Connections, host: u8) -> Option<u8> {
        let task = tokio::spawn(std::future::pending::<()>());
        let address = |host| IpAddr::from([192, 168, 1, host]);
        let loser = connections.admit(address(host), task.abort_handle())?;
        (0..=u8::MAX).find(|&host| address(host) == loser)
    }

    #[tokio::test]
    async fn a_host_past_its_bound_loses_its_own_oldest_connection() {
        let mut connections = Connections::default();
        admit_idle(&mut connections, 2);
        let oldest = tokio::spawn(std::future::pending::<()>());
        connections.admit(IpAddr::from([192, 168, 1, 3]), oldest.abort_handle());
        for _ in 1..MAX_PER_HOST {
            assert_eq!(admit_idle(&mut connections, 3), None);
        }
        assert_eq!(admit_idle(&mut connections, 3), Some(3));
        assert!(oldest.await.unwrap_err().is_cancelled());
    }

    #[tokio::test]
    async fn a_full_server_makes_room_at_the_cost_of_the_greediest_host() {
        let mut connections = Connections::default();
        for n in 0..MAX_IN_ALL - 40 {
            assert_eq!(admit_idle(&mut connections, 10 + (n % 100) as u8), None);
        }
        for _ in 0..40 {
            assert_eq!(admit_idle(&mut connections, 3), None);
        }
        assert_eq!(admit_idle(&mut connections, 2), Some(3));
    }

    #[tokio::test]
    async fn a_host_with_many_connections_takes_one_turn_like_any_other() {
        let (mut connections, served) = (Connections::default(), std::cell::RefCell::new(Vec::new()));
        let requests = [2; MAX_PER_HOST].into_iter().chain([3]).map(|host| {
            let (turns, served) = (connections.turns(IpAddr::from([192, 168, 1, host])), &served);
            async move {
                turns.take().await;
                served.borrow_mut().push(host);
            }
        });
        futures_util::future::join_all(requests).await;
        assert!(served.borrow()[..3].contains(&3), "{served:?}");
    }

    #[tokio::test]
    async fn finished_connections_do_not_count() {
        let mut connections = Connections::default();
        for _ in 0..2 * MAX_PER_HOST {
            let task = tokio::spawn(async {});
            assert_eq!(connections.admit(IpAddr::from([127, 0, 0, 1]), task.abort_handle()), None);
            task.await.unwrap();
        }
    }
}
