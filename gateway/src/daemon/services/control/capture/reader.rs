//! One `portgate capture`: the part of its file that it has yet to read, and its counts.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::time::{Duration, SystemTime};

use anyhow::Result;
use tokio::sync::Notify;
use tokio::time::timeout;

use super::scope::Flows;
use crate::admin::{CapturePart, CaptureTerms};
use crate::datapath::Captured;
use crate::host::{Link, Network};
use crate::wire::packet::{Datagram, Packet};
use crate::wire::pcapng::{Frame, Writer};

/// A reader that falls this far behind loses packets.
const MOST_WAITING: usize = 8 << 20;
/// An empty part this often shows the reader that the daemon lives.
const HEARTBEAT: Duration = Duration::from_secs(10);
/// Only the first fragment shows its ports, so the others go by its datagram, of which so many are remembered.
const MAX_DATAGRAMS: usize = 64;

pub struct Reader {
    pub terms: CaptureTerms,
    state: RefCell<State>,
    has_more: Notify,
}

struct State {
    file: Writer,
    packets: u64,
    lost: u64,
    /// How many of the lost packets the file has told of.
    told: u64,
    datagrams: VecDeque<Datagram>,
}

impl Reader {
    pub fn new<'a>(terms: CaptureTerms, links: impl Iterator<Item = &'a Link>) -> Result<Self> {
        let mut file = Writer::new(terms.snap_len)?;
        for link in links {
            file.describe(link.index, || link.name.clone())?;
        }
        let state = State { file, packets: 0, lost: 0, told: 0, datagrams: VecDeque::new() };
        Ok(Self { terms, state: RefCell::new(state), has_more: Notify::new() })
    }

    /// Whether it has as many packets as were asked for.
    pub fn is_complete(&self) -> bool {
        self.terms.count.is_some_and(|count| self.state.borrow().packets >= count)
    }

    pub(super) fn offer(&self, captured: &Captured, flows: &mut Flows, network: &Network) {
        if self.is_complete() || !self.takes(captured, flows) {
            return;
        }
        let (&Captured { time, interface, tap, len, .. }, (link_header, packet)) =
            (captured, captured.split());
        let len = len.saturating_sub(link_header.len() as u32);
        let frame = Frame { time, interface, is_leaving: tap.is_leaving(), link_header, packet, len };
        let name =
            || network.link_at(interface).map_or_else(|| interface.to_string(), |link| link.name.clone());
        let State { file, packets, lost, told, .. } = &mut *self.state.borrow_mut();
        if file.waiting() < MOST_WAITING && file.write(&frame, name, *lost - *told).is_ok() {
            (*packets, *told) = (*packets + 1, *lost);
            self.has_more.notify_one();
        } else {
            *lost += 1;
        }
    }

    fn takes(&self, captured: &Captured, flows: &mut Flows) -> bool {
        if self.terms.selection.is_empty() {
            return true;
        }
        let Some(packet) = Packet::read(captured.split().1) else { return false };
        let datagrams = &mut self.state.borrow_mut().datagrams;
        let is_selected = packet.fragment_of.iter().flatten().any(|it| datagrams.contains(it))
            || flows.is_selected(&packet, captured.tap, &self.terms.selection);
        for datagram in packet.fragment_of.into_iter().flatten().filter(|_| is_selected) {
            if !datagrams.contains(&datagram) {
                datagrams.truncate(MAX_DATAGRAMS - 1);
                datagrams.push_front(datagram);
            }
        }
        is_selected
    }

    pub(super) fn lose(&self, packets: u64) {
        if !self.is_complete() {
            self.state.borrow_mut().lost += packets;
        }
    }

    /// Waits until there is more of the file, or until a heartbeat is due.
    pub async fn wait(&self) {
        let _ = timeout(HEARTBEAT, self.has_more.notified()).await;
    }

    /// The part of the file that is waiting.
    pub fn take(&self) -> (CapturePart, Vec<u8>) {
        let State { file, packets, lost, .. } = &mut *self.state.borrow_mut();
        (CapturePart { len: file.waiting(), packets: *packets, lost: *lost }, file.take())
    }

    /// The last part.
    pub fn finish(&self) -> Result<(CapturePart, Vec<u8>)> {
        let lost = self.state.borrow().lost;
        self.state.borrow_mut().file.finish(SystemTime::now(), lost)?;
        Ok(self.take())
    }
}
