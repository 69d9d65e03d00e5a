//! Noticing that the servers above this gateway relay back to it.
//!
//! Proxies copy the nonce (RFC 7648 §3), and no LAN host knows the gateway's own. So a request that has it
//! has come full circle. The address probe always has it, and so finds a loop before any client does.

use super::{Command, Owner, Request, Table};
use crate::net::Nonce;

#[derive(Default)]
pub struct LoopWatch {
    own_nonce: Option<Nonce>,
    looping: bool,
}

impl Table {
    /// The nonce that the gateway uses upstream from now on. The way to a new server is presumed to end.
    pub fn watch_for_loops(&mut self, own_nonce: Option<Nonce>) {
        self.loop_watch = LoopWatch { own_nonce, looping: false };
    }

    pub fn is_looping(&self) -> bool {
        self.loop_watch.looping
    }

    /// The probe has been granted, so some server is the outermost.
    pub fn loop_ended(&mut self) {
        self.loop_watch.looping = false;
    }

    /// A client's nonce does not tell a second lap from a first, so in a loop no PCP request is relayed.
    pub(super) fn would_loop(&mut self, command: &Command) -> bool {
        let Command::Open(Request { owner: Owner::Pcp(pcp), pinhole: false, .. }) = command else {
            return false;
        };
        let watch = &mut self.loop_watch;
        if watch.own_nonce == Some(pcp.nonce) && !std::mem::replace(&mut watch.looping, true) {
            tracing::error!(
                "this gateway's own PCP request came back from {}; check upstream.servers on both",
                pcp.client.ip()
            );
        }
        watch.looping
    }
}
