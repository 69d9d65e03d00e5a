//! What a service is, and how the daemon starts, restarts and stops one.

use std::time::Duration;

use anyhow::Result;
use tokio::sync::{oneshot, watch};
use tokio::task::{JoinHandle, LocalSet, spawn_local};

use crate::config::Config;
use crate::host::Network;

/// How long a service may take over its last words, such as SSDP's byebye.
const FAREWELL: Duration = Duration::from_secs(2);

/// Changes when the service is to stop. The daemon then waits, within [`FAREWELL`], until it is dropped.
pub type Stop = watch::Receiver<()>;

/// A part of the daemon that a reload can restart. The value outlasts a restart, and its tasks do not.
pub trait Service {
    /// Binds the sockets, if the configuration wants any. Whatever it spawns ends with the service.
    fn start(&self, stop: Stop) -> Result<()>;

    /// Whether a setting differs that `start` reads. The others are read anew for each request.
    fn must_restart(&self, old: &Config, new: &Config) -> bool;

    /// Tries the sockets that `new` needs and `old` does not hold.
    fn check(&self, old: &Config, new: &Config, network: &Network) -> Result<()>;
}

/// Every service, in the order of starting.
#[derive(Default)]
pub struct Services(Vec<(Box<dyn Service>, Option<Running>)>);

struct Running {
    /// Dropped to stop the service.
    alive: oneshot::Sender<()>,
    task: JoinHandle<()>,
}

impl Services {
    /// Nothing is served until the caller next awaits.
    pub fn start(&mut self, service: impl Service + 'static) -> Result<()> {
        let running = Running::start(&service)?;
        self.0.push((Box::new(service), Some(running)));
        Ok(())
    }

    /// Finds out, without disturbing a client, whether `new` can be served.
    pub fn check(&self, old: &Config, new: &Config, network: &Network) -> Result<()> {
        self.0.iter().try_for_each(|(service, _)| service.check(old, new, network))
    }

    /// Restarts the services that the change from `old` concerns, and any that failed to start before.
    pub async fn follow(&mut self, old: &Config, new: &Config) -> Result<()> {
        self.stop_if(|service| service.must_restart(old, new)).await;
        let mut outcome = Ok(());
        for (service, running) in self.0.iter_mut().filter(|(_, running)| running.is_none()) {
            outcome = outcome.and(Running::start(&**service).map(|started| *running = Some(started)));
        }
        outcome
    }

    pub async fn stop(mut self) {
        self.stop_if(|_| true).await;
    }

    /// Returns when the chosen services have closed their sockets. All are told to stop before any is awaited.
    async fn stop_if(&mut self, chosen: impl Fn(&dyn Service) -> bool) {
        let stopping = self.0.iter_mut().filter(|(service, _)| chosen(&**service));
        for task in Vec::from_iter(stopping.filter_map(|(_, running)| running.take().map(Running::stop))) {
            if let Err(error) = task.await {
                tracing::error!("a service failed: {error}");
            }
        }
    }
}

impl Running {
    fn start(service: &dyn Service) -> Result<Self> {
        let (tasks, (stop, stopping), (alive, dropped)) =
            (LocalSet::new(), watch::channel(()), oneshot::channel());
        {
            // `spawn_local` now adds to this set, as it will when one of the set's tasks calls it.
            let _inside = tasks.enter();
            service.start(stopping)?;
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
