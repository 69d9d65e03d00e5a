//! What `hosts --json` prints. Fields are only ever added.

use std::cmp::Reverse;
use std::net::{IpAddr, Ipv6Addr};

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HostRow {
    pub host: IpAddr,
    /// The B4 that the host is behind.
    pub tunnel: Option<Ipv6Addr>,
    /// The address is one of the gateway's own.
    pub gateway: bool,
    pub sessions: u64,
    pub packets_sent: u64,
    pub packets_received: u64,
    pub bytes_sent: u64,
    pub bytes_received: u64,
    pub bytes_sent_per_second: u64,
    pub bytes_received_per_second: u64,
}

/// What makes a host busy.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum HostOrder {
    /// Its bytes so far, in both directions
    #[default]
    Bytes,
    /// Its bytes each second, in both directions
    Rate,
    Sent,
    Received,
    Sessions,
    /// Its address, lowest first
    Host,
}

impl HostOrder {
    pub fn sort(self, rows: &mut [&HostRow]) {
        rows.sort_unstable_by_key(|row| {
            let bytes = row.bytes_sent.saturating_add(row.bytes_received);
            let figures = match self {
                Self::Bytes => (bytes, 0),
                Self::Rate => {
                    (row.bytes_sent_per_second.saturating_add(row.bytes_received_per_second), bytes)
                }
                Self::Sent => (row.bytes_sent, bytes),
                Self::Received => (row.bytes_received, bytes),
                Self::Sessions => (row.sessions, bytes),
                Self::Host => (0, 0),
            };
            (Reverse(figures), row.tunnel, row.host)
        });
    }
}
