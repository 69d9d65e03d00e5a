//! Gives the tables of sessions and mappings another size, while packets use them.
//!
//! 1. The new tables are [made](plan), and programs with a gate take over the old ones.
//! 2. The gate closes, which switches every hook to the new tables at one moment.
//! 3. Each entry is moved, by the first packet that needs it or else at the daemon's command.
//! 4. The new tables take the old ones' names, and the usual programs take over.
//!
//! The pins say how far a resize has come, so a start that follows a crash goes on from there.

pub(super) mod contents;
mod plan;

use std::time::{Duration, Instant};
use std::{fs, io, thread};

use anyhow::{Context, Result};
use aya::maps::{Map, MapData, ProgramArray};
use gateway_common::Plain;
use gateway_common::control::{CloseGate, Fetch, Fetch6};
use gateway_common::firewall6::Tuple;
use gateway_common::resize::{GATE_CLOSED, Resizable};
use gateway_common::settings::Features;

use super::Datapath;
use super::maps::Maps;
use super::pins::{Pins, remove_folder};
use super::placement::{GATE, Phase, SUCCESSORS, maps_of};
use super::programs::{Hook, Programs};
use super::sys::Table;
use crate::config::Config;
use crate::host::Network;

/// A run of a program that has not left the gate by then is taken to be lost.
const LONGEST_RUN: Duration = Duration::from_secs(2);
/// A pass leaves an entry behind only if it loses a race, or if the new table has no room for it.
const MOST_PASSES: u32 = 3;

/// Tidies up after a resize that was cut short, makes the tables of a new one if that is due, and says which
/// programs to load.
pub fn prepare(pins: &Pins, config: &Config, features: Features) -> Result<Phase> {
    rename_filled(pins)?;
    let gate = pins.next().join(GATE);
    if gate.exists() && Table::<u32, u32>::open(&gate)?.get(&0)? & GATE_CLOSED != 0 {
        return Ok(Phase::Moving);
    }
    abandon(pins)?;
    let is_due = plan::make_tables(pins, config, features).inspect_err(|_| drop(abandon(pins)))?;
    Ok(if is_due { Phase::Gated } else { Phase::Settled })
}

/// Lets go of the new tables of a resize whose gate is still open.
pub fn abandon(pins: &Pins) -> io::Result<()> {
    remove_folder(&pins.next())
}

fn rename_filled(pins: &Pins) -> io::Result<()> {
    if !pins.filled().exists() {
        return Ok(());
    }
    for name in Resizable::ALL.iter().flat_map(|&table| maps_of(table)) {
        if pins.filled().join(name).exists() {
            fs::rename(pins.filled().join(name), pins.maps().join(name))?;
        }
    }
    fs::remove_dir_all(pins.filled())
}

impl Datapath {
    /// Takes the resize that is under way, if there is one, to its end.
    pub(super) fn finish_resize(&mut self, config: &Config, network: &Network) -> Result<()> {
        let mut is_resumed = self.phase == Phase::Moving;
        while self.phase != Phase::Settled {
            self.step_resize(config, network, is_resumed).context("cannot resize the kernel's tables")?;
            is_resumed = false;
        }
        Ok(())
    }

    /// Goes on to the next phase. A resize that `is_resumed` after a crash may have had other sizes in view.
    pub(super) fn step_resize(&mut self, config: &Config, network: &Network, is_resumed: bool) -> Result<()> {
        let pins = &Pins::at(&config.pin_dir);
        if self.phase == Phase::Gated {
            let successors = Programs::load(pins, config, self.features, Phase::Moving)?;
            self.close_gate(pins, &successors)?;
            (self.programs, self.phase) = (successors, Phase::Moving);
        } else {
            self.move_entries(pins)?;
            fs::rename(pins.next(), pins.filled())?;
            rename_filled(pins)?;
            tracing::info!("resized the kernel's tables");
            self.maps = Maps::open(&pins.maps(), self.settings.seed)?;
            self.pool.reopen(&pins.maps())?;
            let phase = if is_resumed { prepare(pins, config, self.features)? } else { Phase::Settled };
            (self.programs, self.phase) = (Programs::load(pins, config, self.features, phase)?, phase);
        }
        self.follow(network)
    }

    fn close_gate(&self, pins: &Pins, successors: &Programs) -> Result<()> {
        let mut array =
            ProgramArray::try_from(Map::ProgramArray(MapData::from_pin(pins.next().join(SUCCESSORS))?))?;
        for hook in Hook::ALL {
            // A program that is not loaded has no hook either.
            if let (Some(place), Ok(program)) = (hook.successor(), successors.get(hook.program()).fd()) {
                array.set(place as u32, program, 0)?;
            }
        }
        let deadline = Instant::now() + LONGEST_RUN;
        while self.ask(CloseGate {})? != 0 && Instant::now() < deadline {
            thread::yield_now();
        }
        Ok(())
    }

    fn move_entries(&self, pins: &Pins) -> Result<()> {
        for &table in Resizable::ALL.iter().filter(|table| pins.next().join(table.name()).exists()) {
            // A firewall that has been turned off since a crash has no program to move its entries.
            if table.is_of_firewall6() && !self.features.any(Features::FIREWALL6) {
                continue;
            }
            let mut left = u32::MAX;
            for _ in 0..MOST_PASSES {
                contents::try_for_each_key(&pins.maps(), table, |key| self.fetch(table, key))?;
                left = contents::count(&pins.maps(), table)?;
                if left == 0 {
                    break;
                }
            }
            if left != 0 {
                tracing::warn!("{left} entries of the table {} found no room in the new one", table.name());
            }
        }
        Ok(())
    }

    fn fetch(&self, table: Resizable, bytes: &[u8]) -> io::Result<()> {
        fn padded<K: Plain>(bytes: &[u8]) -> K {
            let mut key = K::new_zeroed();
            key.as_mut_bytes().iter_mut().zip(bytes).for_each(|(place, byte)| *place = *byte);
            key
        }

        if table.is_of_firewall6() {
            self.ask(Fetch6 { table: table as u64, key: padded::<Tuple>(bytes) })
        } else {
            self.ask(Fetch { table: table as u64, key: padded(bytes) })
        }
    }
}
