//! Has the flows of the fast path pass each new nftables ruleset, as flows that the firewall knows.
//!
//! conntrack forgets a flow that it does not see, and a firewall may refuse one that begins in the middle. So the
//! entries are put back before the recheck.

use std::io;
use std::time::Duration;

use tokio::task::yield_now;
use tokio::time::{Instant, sleep, timeout};

use crate::daemon::core::datapath::DatapathHandle;
use crate::datapath::{Datapath, OffloadedCursor};
use crate::host::Ruleset;
use crate::host::conntrack::Conntrack;

/// Each recheck costs every flow a packet on the slow path, and a block list may change many times a second.
const BETWEEN_RECHECKS: Duration = Duration::from_millis(500);
/// A recheck waits no longer for the entries. A flow whose entry comes later may lose packets until then.
const LONGEST_DELAY: Duration = Duration::from_millis(300);
/// After a pass over the flows, the next is not due for this many times as long.
const REST: u32 = 9;
/// How often the follower looks for a recheck that the data path has begun itself, as for a new shaper.
const LOOK: Duration = Duration::from_secs(1);

pub async fn follow(datapath: DatapathHandle) {
    // A kernel without netfilter has no rules to follow.
    let Ok(mut ruleset) = Ruleset::watch() else { return };
    let mut restorer = Restorer { datapath: datapath.clone(), pass: None, rested: Instant::now() };
    let (mut restored_for, mut may_have_changed) = (datapath.with(|it| it.last_recheck()), true);
    loop {
        let generation = may_have_changed.then(|| ruleset.generation()).flatten();
        if let Some(generation) =
            generation.filter(|&it| datapath.with(|datapath| datapath.is_new_ruleset(it)))
        {
            let has_begun = restorer.begin();
            restorer.work(LONGEST_DELAY).await;
            if let Err(error) = datapath.with(|datapath| datapath.follow_ruleset(generation)) {
                tracing::warn!("flows on the fast path go on past the new nftables rules: {error:#}");
            }
            if has_begun {
                restored_for = datapath.with(|it| it.last_recheck());
            }
            tokio::join!(sleep(BETWEEN_RECHECKS), restorer.work(BETWEEN_RECHECKS));
        } else if restored_for != datapath.with(|it| it.last_recheck()) && restorer.begin() {
            restored_for = datapath.with(|it| it.last_recheck());
        }
        let changed = if restorer.pass.is_some() {
            restorer.work(LONGEST_DELAY / 3).await;
            timeout(Duration::ZERO, ruleset.changed()).await
        } else {
            timeout(LOOK, ruleset.changed()).await
        };
        if let Ok(Err(error)) = changed {
            return tracing::error!("cannot follow the nftables ruleset any more: {error}");
        }
        may_have_changed = changed.is_ok();
    }
}

/// Puts the offloaded flows' entries back into conntrack.
struct Restorer {
    datapath: DatapathHandle,
    pass: Option<Pass>,
    rested: Instant,
}

struct Pass {
    conntrack: Conntrack,
    cursor: OffloadedCursor,
    began: Instant,
}

impl Restorer {
    /// False while a pass is under way, or the rest after it.
    fn begin(&mut self) -> bool {
        let began = Instant::now();
        let is_due = self.pass.is_none() && self.rested <= began;
        if is_due {
            self.pass = Conntrack::open().map(|conntrack| Pass {
                conntrack,
                cursor: OffloadedCursor::default(),
                began,
            });
        }
        is_due
    }

    /// Goes on with the pass, if there is one, for about so long at most.
    async fn work(&mut self, span: Duration) {
        let until = Instant::now() + span;
        while let Some(pass) = self.pass.as_mut().filter(|_| Instant::now() < until) {
            let next = self.datapath.with(|datapath| pass.step(datapath)).unwrap_or_else(|error| {
                tracing::warn!("the firewall may take some running flows for new ones: conntrack: {error}");
                None
            });
            match next {
                Some(cursor) => pass.cursor = cursor,
                None => (self.rested, self.pass) = (Instant::now() + pass.began.elapsed() * REST, None),
            }
            yield_now().await;
        }
    }
}

impl Pass {
    fn step(&self, datapath: &Datapath) -> io::Result<Option<OffloadedCursor>> {
        let (flows, next) = datapath.offloaded(self.cursor)?;
        if !flows.is_empty() && !self.conntrack.has_room() {
            return Err(io::Error::other(
                "its table is three quarters full; raise net.netfilter.nf_conntrack_max",
            ));
        }
        flows.iter().try_for_each(|flow| self.conntrack.keep(flow)).map(|()| next)
    }
}
