//! Passes packets on to `portgate capture`, and does nothing while none runs.

mod reader;
mod scope;

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::{Rc, Weak};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use tokio::task::{spawn_local, yield_now};
use tokio::time::sleep;

pub use self::reader::Reader;
use self::scope::Flows;
use crate::admin::CaptureTerms;
use crate::daemon::core::datapath::DatapathHandle;
use crate::daemon::core::inputs::Inputs;
use crate::daemon::core::table::TableReader;
use crate::datapath::CaptureRing;

const MAX_CAPTURES: usize = 4;
/// How often an empty ring is looked at again.
const INTERVAL: Duration = Duration::from_millis(5);
/// How many packets are read before the daemon's other work gets its turn.
const PACKETS_PER_TURN: usize = 256;
/// No more packets than this fit the ring, so a flood cannot keep a capture from ending.
const TURNS_PER_RING: usize = 512;
/// How often the programs are told again what is wanted, which changes with the mappings.
const RENEWAL: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct Capturer {
    inputs: Inputs,
    table: TableReader,
    datapath: DatapathHandle,
    running: Rc<RefCell<Option<Running>>>,
}

/// What all captures share.
struct Running {
    ring: CaptureRing,
    readers: Vec<Weak<Reader>>,
    /// The ring's count of lost packets, as the readers were last told it.
    lost: u64,
    renewed: Instant,
}

impl Capturer {
    pub fn new(inputs: Inputs, table: TableReader, datapath: DatapathHandle) -> Self {
        Self { inputs, table, datapath, running: Rc::default() }
    }

    /// The reader gets the packets that pass from now on, until it is dropped.
    pub async fn begin(&self, terms: CaptureTerms) -> Result<Rc<Reader>> {
        self.catch_up().await?;
        let (config, network) = (self.inputs.config(), self.inputs.network());
        let links = config.interfaces().filter_map(|name| network.link(name));
        let reader = Rc::new(Reader::new(terms, links)?);
        let mut shared = self.running.borrow_mut();
        let running = match &mut *shared {
            Some(running) => running,
            none => {
                let ring = self.datapath.with(|datapath| datapath.start_capture(&config, &network))?;
                tracing::info!("a capture has begun");
                spawn_local(self.clone().run());
                none.insert(Running { ring, readers: Vec::new(), lost: 0, renewed: Instant::now() })
            }
        };
        ensure!(running.readers().len() < MAX_CAPTURES, "{MAX_CAPTURES} captures run already");
        running.readers.push(Rc::downgrade(&reader));
        self.renew(running)?;
        Ok(reader)
    }

    /// Hands the readers every packet that has passed so far, and the count of those that were lost.
    pub async fn catch_up(&self) -> Result<()> {
        for _ in 0..TURNS_PER_RING {
            if self.take_turn()? {
                break;
            }
            yield_now().await;
        }
        self.running.borrow_mut().as_mut().map_or(Ok(()), Running::count_losses)
    }

    async fn run(self) {
        while self.running.borrow_mut().as_mut().is_some_and(|running| !running.readers().is_empty()) {
            match self.take_turn() {
                Ok(false) => yield_now().await,
                Ok(true) => sleep(INTERVAL).await,
                Err(error) => {
                    tracing::warn!("cannot read the captured packets: {error:#}");
                    sleep(RENEWAL).await;
                }
            }
        }
        self.running.take();
        let (config, network) = (self.inputs.config(), self.inputs.network());
        match self.datapath.with(|datapath| datapath.stop_capture(&config, &network)) {
            Ok(()) => tracing::info!("the last capture has ended"),
            Err(error) => {
                tracing::warn!("the programs that can capture stay until the next start: {error:#}")
            }
        }
    }

    /// Hands on some packets, and says whether the ring is then empty.
    fn take_turn(&self) -> Result<bool> {
        let mut shared = self.running.borrow_mut();
        let Some(running) = shared.as_mut() else { return Ok(true) };
        let (readers, network) = (running.readers(), self.inputs.network());
        let mut flows = Flows { table: &self.table, datapath: &self.datapath, rows: HashMap::new() };
        let is_empty = running.ring.read(PACKETS_PER_TURN, |packet| {
            readers.iter().for_each(|reader| reader.offer(packet, &mut flows, &network));
        })?;
        if running.renewed.elapsed() >= RENEWAL {
            self.renew(running)?;
        }
        Ok(is_empty)
    }

    fn renew(&self, running: &mut Running) -> Result<()> {
        running.count_losses()?;
        let readers = running.readers();
        let wanted = self.table.read(|table| scope::wanted(readers.iter().map(|it| &it.terms), table));
        running.renewed = Instant::now();
        Ok(self.datapath.with(|datapath| datapath.want(&running.ring, &wanted, &self.inputs.config()))?)
    }
}

impl Running {
    fn readers(&mut self) -> Vec<Rc<Reader>> {
        self.readers.retain(|reader| reader.strong_count() != 0);
        self.readers.iter().filter_map(Weak::upgrade).collect()
    }

    /// Nobody knows which captures would have wanted those packets, so each counts them.
    fn count_losses(&mut self) -> Result<()> {
        let total = self.ring.lost()?;
        let lost = total.saturating_sub(std::mem::replace(&mut self.lost, total));
        self.readers().iter().for_each(|reader| reader.lose(lost));
        Ok(())
    }
}
