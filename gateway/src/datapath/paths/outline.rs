//! What `portgate status` says of each interface's paths.

use anyhow::Result;

use super::meters::{self, Meters, Name};
use super::plan::{self, Side};
use crate::datapath::report::{Interface, Path, Port, Shares, TranslatingHook};

/// A fast path is said to carry nothing once this many packets have passed it by.
const TELLING: u64 = 200;

/// An interface as it was planned, without its counts.
pub struct Outline {
    index: u32,
    interface: Interface,
    /// Those of the interface's ports, in their order.
    devices: Vec<u32>,
}

impl Outline {
    pub fn of(side: &Side) -> Self {
        let (name, objection) = (side.link.name.clone(), side.objection());
        let without_xdp = if side.closure.is_some() { Path::Tc } else { Path::TcFast };
        let port = |plan::Port { branch, objection }: &plan::Port| {
            let backup = branch.is_backup.then(|| format!("{} is a backup", branch.device.name));
            Port {
                name: branch.device.name.clone(),
                path: if objection.is_none() { Path::Xdp } else { without_xdp },
                reason: side.closure.clone().or(objection.clone()).or(branch.pause.clone()).or(backup),
                xdp_packets: 0,
            }
        };
        let interface = Interface {
            hook: if objection.is_none() { TranslatingHook::Xdp } else { TranslatingHook::Tc },
            path: if objection.is_none() { Path::Xdp } else { without_xdp },
            reason: objection.map(|objection| side.closure.clone().unwrap_or(objection)),
            ports: side.ports.iter().map(port).collect(),
            name,
            ..Interface::default()
        };
        let devices = side.ports.iter().map(|port| port.branch.device.index).collect();
        Self { index: side.link.index, interface, devices }
    }

    pub fn name(&self) -> &str {
        &self.interface.name
    }

    /// `translated` is how many packets the slow path has translated lately, for any interface.
    pub fn report(&self, meters: &Meters, map: &meters::Map, translated: u64) -> Result<Interface> {
        let (mut interface, read) = (self.interface.clone(), |xdp_device| {
            meters.read(map, Name { interface: self.index, xdp_device })
        });
        let (tc, mut recently_in_xdp) = (read(None)?, 0);
        for (port, &device) in interface.ports.iter_mut().zip(&self.devices) {
            let reading = read(Some(device))?;
            port.xdp_packets = reading.total.carried;
            recently_in_xdp += reading.recent.carried;
        }
        let xdp = interface.ports.iter().map(|port| port.xdp_packets).sum();
        interface.packets = Shares { xdp, tc_fast: tc.total.carried, slow: tc.total.left };
        let is_all_xdp =
            interface.path == Path::Xdp && interface.ports.iter().all(|port| port.path == Path::Xdp);
        // What the slow path gets includes the gateway's own traffic, which no fast path could carry.
        let all_are_slow =
            interface.path != Path::Tc && tc.recent.carried == 0 && tc.recent.left.min(translated) >= TELLING;
        interface.carries_nothing =
            recently_in_xdp == 0 && (all_are_slow || (is_all_xdp && tc.recent.carried >= TELLING));
        Ok(interface)
    }
}
