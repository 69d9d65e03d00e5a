//! Bounds the HTTP connections, so that slow or idle ones shut nobody out.

use std::collections::HashMap;
use std::net::Ipv4Addr;

use tokio::task::AbortHandle;

const MAX_PER_HOST: usize = 64;
/// Well within the usual limit of 1,024 open files.
const MAX_IN_ALL: usize = 512;

/// The tasks that serve connections, oldest first.
#[derive(Default)]
pub struct Connections(Vec<(Ipv4Addr, AbortHandle)>);

impl Connections {
    /// Takes a new connection. Past a bound, ends the oldest one of the host with the most, and names that host.
    pub fn admit(&mut self, host: Ipv4Addr, task: AbortHandle) -> Option<Ipv4Addr> {
        self.0.retain(|(_, task)| !task.is_finished());
        self.0.push((host, task));
        let mut counts = HashMap::<Ipv4Addr, usize>::new();
        for &(host, _) in &self.0 {
            *counts.entry(host).or_default() += 1;
        }
        let most = *counts.values().max()?;
        if most <= MAX_PER_HOST && self.0.len() <= MAX_IN_ALL {
            return None;
        }
        let oldest = self.0.iter().position(|(host, _)| counts[host] == most)?;
        let (host, task) = self.0.remove(oldest);
        task.abort();
        Some(host)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn admit_idle(connections: &mut Connections, host: u8) -> Option<u8> {
        let task = tokio::spawn(std::future::pending::<()>());
        connections.admit(Ipv4Addr::new(192, 168, 1, host), task.abort_handle()).map(|host| host.octets()[3])
    }

    #[tokio::test]
    async fn a_host_past_its_bound_loses_its_own_oldest_connection() {
        let mut connections = Connections::default();
        admit_idle(&mut connections, 2);
        let oldest = tokio::spawn(std::future::pending::<()>());
        connections.admit(Ipv4Addr::new(192, 168, 1, 3), oldest.abort_handle());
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
    async fn finished_connections_do_not_count() {
        let mut connections = Connections::default();
        for _ in 0..2 * MAX_PER_HOST {
            let task = tokio::spawn(async {});
            assert_eq!(connections.admit(Ipv4Addr::LOCALHOST, task.abort_handle()), None);
            task.await.unwrap();
        }
    }
}
