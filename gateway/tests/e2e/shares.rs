//! Which path has carried a gateway's packets.

use std::ops::Sub;

use gateway::lab::Gateway;
use serde_json::Value;

/// The packets that each path has translated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shares {
    pub xdp: u64,
    pub tc_fast: u64,
    pub slow: u64,
}

impl Shares {
    pub fn of(gateway: &Gateway) -> Self {
        let status = gateway.status().unwrap();
        let [xdp, tc, tc_fast] = ["xdp", "tc", "tc_fast"].map(|it| status["packets"][it].as_u64().unwrap());
        Self { xdp, tc_fast, slow: tc - tc_fast }
    }

    /// Those that it translates while `work` runs.
    pub fn during(gateway: &Gateway, work: impl FnOnce()) -> Self {
        let before = Self::of(gateway);
        work();
        Self::of(gateway) - before
    }

    /// `path` is named as in `datapath.mode`, or is `fast` for either fast path.
    #[track_caller]
    pub fn assert_mostly(self, path: &str) {
        let carried = match path {
            "xdp" => self.xdp,
            "tc-fast" => self.tc_fast,
            "fast" => self.xdp + self.tc_fast,
            _ => self.slow,
        };
        let all = self.xdp + self.tc_fast + self.slow;
        assert!(carried > 0 && carried * 100 >= all * 95, "{path} has not carried 95%: {self:?}");
    }
}

impl Sub for Shares {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self {
            xdp: self.xdp - other.xdp,
            tc_fast: self.tc_fast - other.tc_fast,
            slow: self.slow - other.slow,
        }
    }
}

/// What `status --json` says of an interface.
pub fn interface(gateway: &Gateway, name: &str) -> Value {
    let status = gateway.status().unwrap();
    status["interfaces"].as_array().unwrap().iter().find(|it| it["name"] == name).unwrap().clone()
}

/// What it says of a port under that interface; null if it names none such.
pub fn port(gateway: &Gateway, name: &str, port: &str) -> Value {
    let ports = interface(gateway, name)["ports"].take();
    ports.as_array().unwrap().iter().find(|it| it["name"] == port).cloned().unwrap_or_default()
}
