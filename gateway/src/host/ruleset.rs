//! Says when the nftables ruleset changes in any way.

use std::io;

use rtnetlink::sys::protocols::NETLINK_NETFILTER;

use super::netlink::{Client, Subscription};
use super::raw::{self, Message};

// From <linux/netfilter/nf_tables.h>.
const NFT_MSG_GETGEN: u16 = 16;
const NFTA_GEN_ID: u16 = 1;
/// `struct nfgenmsg`, for no family.
const HEADER: [u8; 4] = [0; 4];

pub struct Ruleset {
    client: Client,
    changes: Subscription,
}

impl Ruleset {
    /// Fails on a kernel that has no netfilter.
    pub fn watch() -> io::Result<Self> {
        let changes = Subscription::new(NETLINK_NETFILTER, [libc::NFNLGRP_NFTABLES as u32])?;
        Ok(Self { client: Client::new(NETLINK_NETFILTER)?, changes })
    }

    /// The number that the kernel raises with each transaction. `None` while it has no nftables.
    pub fn generation(&self) -> Option<u32> {
        let request = Message::new((libc::NFNL_SUBSYS_NFTABLES as u16) << 8 | NFT_MSG_GETGEN, &HEADER);
        let answer = self.client.get(request).ok()??;
        raw::number(answer.payload.get(HEADER.len()..)?, NFTA_GEN_ID).map(u32::from_be_bytes)
    }

    /// Waits until the generation may have changed.
    pub async fn changed(&mut self) -> io::Result<()> {
        self.changes.drain(|_| {}).await
    }
}
