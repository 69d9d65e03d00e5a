//! What can stand between the sender and the sink.

use std::fmt;

use anyhow::Result;
use gateway::lab::{Lab, Topology};
use serde::Serialize;

const MASQUERADE: &str = "table ip nat {
    chain postrouting {
        type nat hook postrouting priority srcnat;
        oif wan masquerade;
    };
}";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Contender {
    /// Drops everything in XDP, which leaves the cost of the sender.
    Drop,
    /// The least that any gateway could do.
    Redirect,
    Xdp,
    Tc,
    Nftables,
}

impl Contender {
    pub const ALL: [Self; 5] = [Self::Drop, Self::Redirect, Self::Xdp, Self::Tc, Self::Nftables];

    /// For portgate: its `datapath.mode`, which is also the counter of the packets translated there.
    pub fn hook(self) -> Option<&'static str> {
        match self {
            Self::Xdp => Some("xdp"),
            Self::Tc => Some("tc"),
            Self::Drop | Self::Redirect | Self::Nftables => None,
        }
    }

    pub fn translates(self) -> bool {
        !matches!(self, Self::Drop | Self::Redirect)
    }

    pub fn topology(self) -> Topology {
        match self.hook() {
            Some(hook) => Topology::home().config("home", &format!("datapath.mode = {hook:?}")),
            None => Topology::home().router("home"),
        }
    }

    /// Gives a peer its rules. portgate has started with the lab.
    pub fn configure(self, lab: &Lab) -> Result<()> {
        if self == Self::Nftables {
            lab.host("home").output("nft", &[MASQUERADE])?;
        }
        Ok(())
    }
}

impl fmt::Display for Contender {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Drop => "drop (the baseline)",
            Self::Redirect => "bare XDP redirect",
            Self::Xdp => "portgate, XDP",
            Self::Tc => "portgate, TC",
            Self::Nftables => "nftables masquerade",
        })
    }
}
