//! One real data path, as the property test drives it.

use std::net::SocketAddrV4;
use std::ops::RangeInclusive;
use std::time::Duration;

use super::connection::Side;
use super::message::{Message, TTL};
use super::nat::Refusal;
use super::timer::Seconds;
use crate::config::Config;
use crate::datapath::PacketPath;
use crate::datapath::programs::Hook;
use crate::datapath::settings::configure;
use crate::datapath::tests::packets::ETHERNET;
use crate::datapath::tests::rig::{Entry, Rig};

/// What came of a frame.
#[derive(Debug, PartialEq)]
pub enum Outcome {
    Redirected(Vec<u8>),
    /// It goes on through the kernel, with or without the mark that admits it.
    Passed {
        frame: Vec<u8>,
        marked: bool,
    },
    Dropped(String),
}

impl Outcome {
    #[track_caller]
    pub fn assert_is(
        &self,
        message: &Message<'_>,
        sent: &[u8],
        verdict: Result<SocketAddrV4, Refusal>,
        path: &str,
    ) {
        let expected = match (verdict, self) {
            (Ok(near), Self::Redirected(frame)) => {
                Self::Redirected([&frame[..ETHERNET], &message.frame(near, TTL - 1)[ETHERNET..]].concat())
            }
            (Ok(near), _) => {
                Self::Passed { frame: message.frame(near, TTL), marked: message.from == Side::Outside }
            }
            (Err(Refusal::NotMapped), _) => Self::Passed { frame: sent.to_vec(), marked: false },
            (Err(Refusal::Dropped(reason)), _) => Self::Dropped(reason.into()),
        };
        assert_eq!(*self, expected, "{path} on the left, the model on the right");
    }
}

pub struct Gateway(Rig);

impl Gateway {
    pub fn new(config: &Config, path: PacketPath) -> Self {
        Self(Rig { path, ..Rig::new(config) })
    }

    /// Programs run in the calling thread's network namespace, and two gateways share the thread.
    pub fn enter(&mut self) -> &mut Rig {
        self.0.site.gateway.enter().unwrap();
        &mut self.0
    }

    pub fn configure(&mut self, config: &Config, now: Seconds) {
        let datapath = &mut self.0.datapath;
        datapath.settings = configure(datapath.settings, config, datapath.clock);
        datapath.settings.uplinks[0].ports = config.wan.ports.clone().into();
        self.set_time(now);
    }

    pub fn set_time(&mut self, now: Seconds) {
        self.0.stop_clock_at(Duration::from_secs(now));
    }

    pub fn set_ports(&mut self, ports: &RangeInclusive<u16>) {
        let datapath = &mut self.0.datapath;
        datapath.settings.uplinks[0].ports = ports.clone().into();
        datapath.publish().unwrap();
    }

    /// Takes a frame through the hooks that the kernel would, past a firewall that accepts it.
    pub fn carry(&mut self, from: Side, frame: &[u8]) -> Outcome {
        let rig = self.enter();
        let (entry, tc) =
            if from == Side::Inside { (Entry::Lan, Hook::WanEgress) } else { (Entry::Wan, Hook::WanIngress) };
        if let Some(frame) = rig.run_fast(entry, frame) {
            return Outcome::Redirected(frame);
        }
        let mut run = match rig.run_tc(tc, frame) {
            Ok(run) => run,
            Err(reason) => return Outcome::Dropped(reason),
        };
        let marked = run.mark == rig.datapath.settings.mark;
        if marked {
            run = rig.run(Hook::LanEgress, &run.frame, run.mark);
        }
        Outcome::Passed { frame: run.frame, marked }
    }
}
