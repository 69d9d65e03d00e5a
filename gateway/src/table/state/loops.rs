//! Notices that the servers above this gateway relay back to it.
//!
//! Proxies copy the nonce (RFC 7648 §3), and no LAN host knows the gateway's own. So a request that has it
//! has come full circle. The gateway's address mapping always has it, and so finds a loop before any client does.

use crate::net::Nonce;
use crate::table::model::{Command, Kind, Owner, Request};

#[derive(Default)]
pub struct LoopWatch {
    own_nonce: Option<Nonce>,
    looping: bool,
}

impl LoopWatch {
    pub fn new(own_nonce: Option<Nonce>) -> Self {
        Self { own_nonce, looping: false }
    }

    pub fn is_looping(&self) -> bool {
        self.looping
    }

    pub fn end_loop(&mut self) {
        self.looping = false;
    }

    /// A client's nonce does not tell a second lap from a first, so in a loop no PCP request is relayed.
    pub fn would_loop(&mut self, command: &Command) -> bool {
        let Command::Open(Request { owner: Owner::Pcp(pcp), kind: Kind::Nat, .. }) = command else {
            return false;
        };
        if self.own_nonce == Some(pcp.nonce) && !std::mem::replace(&mut self.looping, true) {
            tracing::error!(
                "this gateway's own PCP request came back from {}; check upstream.servers on both",
                pcp.client.ip()
            );
        }
        self.looping
    }
}
