//! `sessions delete`, and the count of what `forget` has left.

use std::io;
use std::net::IpAddr;

use tokio::task::yield_now;

use crate::admin::{Deleted, Selection, SessionRow};
use crate::daemon::core::datapath::DatapathHandle;
use crate::daemon::core::table::TableReader;
use crate::datapath::SessionCursor;
use crate::net::Host;

pub struct Cutter {
    pub table: TableReader,
    pub datapath: DatapathHandle,
}

impl Cutter {
    pub async fn delete(&self, selection: &Selection) -> io::Result<Deleted> {
        let (mut outcome, mut cursor) = (Deleted::default(), Some(SessionCursor::default()));
        while let Some(from) = cursor {
            let (mut sessions, next) = self.datapath.with(|datapath| datapath.sessions(from))?;
            self.table.read(|table| sessions.retain(|it| selection.has_session(&SessionRow::new(it, table))));
            for session in &sessions {
                if session.is_own() {
                    outcome.own += 1;
                } else {
                    self.datapath.with(|datapath| datapath.cut_session(session))?;
                    outcome.deleted += 1;
                }
            }
            cursor = next;
            yield_now().await;
        }
        if outcome.deleted != 0 {
            tracing::info!("the administrator has deleted sessions ({})", outcome.deleted);
        }
        Ok(outcome)
    }

    /// How many sessions through the gateway have this address as their host, their B4 or their remote peer.
    pub async fn count_with(&self, address: IpAddr) -> io::Result<u64> {
        let (named, mut count, mut cursor) = (Host::from(address), 0, Some(SessionCursor::default()));
        while let Some(from) = cursor {
            let picks = |host, remote| named.includes(host) || named.address == remote;
            let (sessions, next) = self.datapath.with(|datapath| datapath.sessions_between(from, picks))?;
            count += sessions.iter().filter(|session| !session.is_own()).count() as u64;
            cursor = next;
            yield_now().await;
        }
        Ok(count)
    }
}
