//! Finds each host's totals, and its rates from two readings of those.

use std::collections::HashMap;
use std::io;
use std::rc::Rc;
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::task::{spawn_local, yield_now};
use tokio::time::{Instant, sleep_until};

use super::datapath::DatapathHandle;
use super::inputs::Inputs;
use crate::admin::HostRow;
use crate::datapath::{Count, HostUsage, UsageCursor};
use crate::net::Host;

/// Rates are taken over this long at least.
const SHORTEST_SPAN: Duration = Duration::from_millis(900);
/// A reading is kept this much longer than it must be, for the next reader's rates.
const KEPT_FOR: Duration = Duration::from_secs(4);
/// A reading passes over every flow. The daemon rests this many times as long as it took, whoever asks.
const REST: u32 = 3;

#[derive(Clone)]
pub struct HostMeter {
    inputs: Inputs,
    datapath: DatapathHandle,
    last: Rc<Mutex<Option<Reading>>>,
}

struct Reading {
    began: Instant,
    /// No further reading begins before then.
    rested: Instant,
    hosts: HashMap<Host, HostUsage>,
    rows: Rc<[HostRow]>,
}

impl HostMeter {
    pub fn new(inputs: Inputs, datapath: DatapathHandle) -> Self {
        Self { inputs, datapath, last: Rc::default() }
    }

    /// The rows are in no order, and are read after this call began. That takes a second at most, with small tables.
    pub async fn rows(&self) -> io::Result<Rc<[HostRow]>> {
        let asked = Instant::now();
        let mut last = self.last.lock().await;
        let earlier = match last.take() {
            Some(reading) if asked <= reading.began => {
                return Ok(last.insert(reading).rows.clone());
            }
            Some(reading) => reading,
            None => self.read().await?,
        };
        sleep_until(earlier.rested).await;
        let mut reading = self.read().await?;
        reading.rows = self.compare(&earlier, &mut reading);
        spawn_local(self.clone().forget(reading.rested));
        Ok(last.insert(reading).rows.clone())
    }

    /// Lets go of the reading that has rested at this time, unless a later one has taken its place.
    async fn forget(self, rested: Instant) {
        sleep_until(rested + KEPT_FOR).await;
        self.last.lock().await.take_if(|reading| reading.rested == rested);
    }

    async fn read(&self) -> io::Result<Reading> {
        let (began, mut hosts, mut cursor) = (Instant::now(), HashMap::new(), Some(UsageCursor::default()));
        while let Some(from) = cursor {
            cursor = self.datapath.with(|datapath| datapath.add_usage(from, &mut hosts))?;
            yield_now().await;
        }
        let rested = (began + SHORTEST_SPAN).max(Instant::now() + began.elapsed() * REST);
        Ok(Reading { began, rested, hosts, rows: Rc::default() })
    }

    fn compare(&self, earlier: &Reading, later: &mut Reading) -> Rc<[HostRow]> {
        let (network, seconds) = (self.inputs.network(), (later.began - earlier.began).as_secs_f64());
        let own = Vec::from_iter(
            network.links.iter().flat_map(|link| &link.addresses).map(|net| Host::from(net.addr())),
        );
        let row = |(host, usage): (&Host, &mut HostUsage)| {
            let before = earlier.hosts.get(host).copied().unwrap_or_default();
            // A reading misses a session that ends while it is taken, and the next would find its bytes all at once.
            let advance = |now: &mut Count, before: Count| {
                *now = Count { packets: now.packets.max(before.packets), bytes: now.bytes.max(before.bytes) };
                ((now.bytes - before.bytes) as f64 / seconds).round() as u64
            };
            HostRow {
                host: host.address,
                tunnel: host.tunnel,
                gateway: own.contains(host),
                sessions: usage.sessions,
                bytes_sent_per_second: advance(&mut usage.sent, before.sent),
                bytes_received_per_second: advance(&mut usage.received, before.received),
                packets_sent: usage.sent.packets,
                packets_received: usage.received.packets,
                bytes_sent: usage.sent.bytes,
                bytes_received: usage.received.bytes,
            }
        };
        later.hosts.iter_mut().map(row).collect()
    }
}
