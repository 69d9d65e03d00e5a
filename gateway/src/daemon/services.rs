//! The parts of the daemon that have sockets of their own, and that a reload can start and stop.

use std::time::Duration;

use anyhow::Result;
use tokio::sync::{oneshot, watch};
use tokio::task::{JoinHandle, LocalSet, spawn_local};

use super::shared::Shared;
use super::{dslite, pcp, relay, upnp, web};
use crate::config::Config;
use crate::host::Network;

/// How long a service may take over its last words, such as SSDP's byebye.
const FAREWELL: Duration = Duration::from_secs(2);

/// Changes when the service is to stop, which then waits until this is dropped.
pub type Stop = watch::Receiver<()>;

pub struct Service {
    /// Binds the sockets, if the configuration wants any. Whatever it spawns ends with the service.
    pub start: fn(&Shared, Stop) -> Result<()>,
    /// Whether a setting differs that `start` reads. The others are read anew for each request.
    pub must_restart: fn(old: &Config, new: &Config) -> bool,
    /// Tries the sockets that `new` needs and `old` does not hold.
    pub check: fn(old: &Config, new: &Config, &Network) -> Result<()>,
}

/// These start before the table is restored, and so hear what comes of that.
pub static FRONT_ENDS: &[Service] = &[
    Service {
        start: |shared, _| dslite::start(shared),
        must_restart: |old, new| (old.aftr, &old.wan.aftr) != (new.aftr, &new.wan.aftr),
        check: |_, new, _| dslite::check(new),
    },
    Service {
        start: |shared, _| pcp::start(shared),
        must_restart: |old, new| pcp::wildcards(old) != pcp::wildcards(new) || old.nat64 != new.nat64,
        check: |old, new, _| pcp::check(old, new),
    },
    Service { start: upnp::start, must_restart: upnp::must_restart, check: upnp::check },
    Service {
        start: |shared, _| web::start(shared),
        must_restart: |old, new| web::address(old) != web::address(new),
        check: |old, new, _| web::check(old, new),
    },
];

pub static RELAY: Service = Service {
    start: |shared, _| relay::start(shared),
    must_restart: |old, new| relay::families(old) != relay::families(new),
    check: |old, new, _| relay::check(old, new),
};

#[derive(Default)]
pub struct Services(Vec<(&'static Service, Option<Running>)>);

struct Running {
    /// Dropped to stop the service.
    alive: oneshot::Sender<()>,
    task: JoinHandle<()>,
}

impl Services {
    /// Nothing is served until the caller next awaits.
    pub fn start(&mut self, service: &'static Service, shared: &Shared) -> Result<()> {
        self.0.push((service, Some(Running::start(service, shared)?)));
        Ok(())
    }

    /// Finds out, without disturbing a client, whether `new` can be served.
    pub fn check(&self, old: &Config, new: &Config, network: &Network) -> Result<()> {
        self.0.iter().try_for_each(|(service, _)| (service.check)(old, new, network))
    }

    /// Restarts the services that the change from `old` concerns, and any that failed to start before.
    pub async fn follow(&mut self, old: &Config, shared: &Shared) -> Result<()> {
        let new = shared.config();
        self.stop_if(|service| (service.must_restart)(old, &new)).await;
        let mut outcome = Ok(());
        for (service, running) in self.0.iter_mut().filter(|(_, running)| running.is_none()) {
            outcome = outcome.and(Running::start(service, shared).map(|started| *running = Some(started)));
        }
        outcome
    }

    pub async fn stop(mut self) {
        self.stop_if(|_| true).await;
    }

    /// Returns when their sockets are closed. All are told before any runs again.
    async fn stop_if(&mut self, chosen: impl Fn(&Service) -> bool) {
        let stopping = self.0.iter_mut().filter(|(service, _)| chosen(service));
        for task in Vec::from_iter(stopping.filter_map(|(_, running)| running.take().map(Running::stop))) {
            if let Err(error) = task.await {
                tracing::error!("a service failed: {error}");
            }
        }
    }
}

impl Running {
    fn start(service: &Service, shared: &Shared) -> Result<Self> {
        let (tasks, (stop, stopping), (alive, dropped)) =
            (LocalSet::new(), watch::channel(()), oneshot::channel());
        {
            // `spawn_local` now adds to this set, as it will when one of the set's tasks calls it.
            let _inside = tasks.enter();
            (service.start)(shared, stopping)?;
        }
        let stopped = async move {
            let _ = dropped.await;
            stop.send_replace(());
            let _ = tokio::time::timeout(FAREWELL, stop.closed()).await;
        };
        let task = spawn_local(async {
            tokio::select! {
                biased;
                () = stopped => {}
                () = tasks => {}
            }
        });
        Ok(Self { alive, task })
    }

    fn stop(self) -> JoinHandle<()> {
        drop(self.alive);
        self.task
    }
}
