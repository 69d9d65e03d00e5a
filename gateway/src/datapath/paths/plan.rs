//! Works out, from the host's links alone, each port's path and the rows that tell the programs of it.

use std::collections::{BTreeSet, HashMap};

use gateway_common::paths::{Entry, EntryKey, Exit, ExitKey, UNTAGGED, Way};
use gateway_common::session::Direction;

use super::branch::{Branch, branches};
use super::choice::{Choice, needs_program};
use crate::host::bridge::FdbEntry;
use crate::host::tc::Parent;
use crate::host::{Link, Upper};

pub struct Plan<'a> {
    choice: Choice<'a>,
    pub sides: Vec<Side<'a>>,
}

/// A configured interface that is present.
pub struct Side<'a> {
    pub link: &'a Link,
    /// That of the packets which come in by it.
    pub direction: Direction,
    /// Why it has no fast path at all.
    pub closure: Option<String>,
    pub ports: Vec<Port<'a>>,
}

pub struct Port<'a> {
    pub branch: Branch<'a>,
    /// Why it takes no packets in XDP.
    pub objection: Option<String>,
}

impl<'a> Plan<'a> {
    pub fn new(choice: Choice<'a>, interfaces: &[(&'a Link, Direction)]) -> Self {
        let all = Vec::from_iter(
            interfaces.iter().map(|&(link, direction)| (link, direction, branches(link, choice.links))),
        );
        let exits = |direction: Direction| {
            Vec::from_iter(
                all.iter().filter(|(_, other, _)| *other != direction).flat_map(|(.., branches)| branches),
            )
        };
        let exits = [Direction::OUTBOUND, Direction::INBOUND].map(exits);
        let sides = all.iter().map(|&(link, direction, ref branches)| {
            let exits = &exits[direction.number() as usize];
            let port = |branch: &Branch<'a>| Port {
                objection: choice.objection(branch, exits),
                branch: branch.clone(),
            };
            let others = Vec::from_iter(
                interfaces.iter().filter(|(_, other)| *other != direction).map(|&(link, _)| link),
            );
            Side {
                link,
                direction,
                closure: choice.closure(link, &others),
                ports: branches.iter().map(port).collect(),
            }
        });
        Self { sides: sides.collect(), choice }
    }

    pub fn branches(&self) -> impl Iterator<Item = &Branch<'a>> {
        self.sides.iter().flat_map(|side| &side.ports).map(|port| &port.branch)
    }

    /// The devices that need the XDP program, to take packets in or to be given them.
    pub fn xdp_devices(&self) -> BTreeSet<u32> {
        let takes_in = |port: &Port| port.objection.is_none();
        let mut devices = BTreeSet::new();
        for side in &self.sides {
            let mut others = self.sides.iter().filter(|other| other.direction != side.direction);
            let is_given_packets = others.any(|other| other.ports.iter().any(takes_in));
            let is_target = |Port { branch, .. }: &Port| {
                is_given_packets && needs_program(branch.device) && self.choice.may_become_target(branch)
            };
            devices.extend(
                side.ports
                    .iter()
                    .filter(|port| takes_in(port) || is_target(port))
                    .map(|it| it.branch.device.index),
            );
        }
        devices
    }

    /// Whether the TC fast path may send through a qdisc or a filter that tells classes of packets apart. The links
    /// under a tunnel or PPP cannot be found, so every link counts.
    pub fn is_shaped(&self) -> bool {
        self.choice.links.iter().any(|link| link.tc.shaper.is_some() && !link.is_a("ifb"))
            || self.branches().flat_map(Branch::links).any(|link| link.tc.is_filtered(Parent::EGRESS))
    }

    /// The rows of the map of entries, which have no meters yet.
    pub fn entries(&self) -> Vec<(EntryKey, Entry)> {
        let mut rows = Vec::new();
        for Side { link, direction, closure, ports } in &self.sides {
            let entry = Entry {
                interface: link.index,
                mac: link.mac.unwrap_or_default(),
                direction: *direction,
                ..Entry::default()
            };
            let flags = flag(link.mac.is_none(), Entry::BARE) | flag(closure.is_some(), Entry::CLOSED);
            rows.push((EntryKey { device: link.index, vlan: UNTAGGED, is_xdp: 0 }, Entry { flags, ..entry }));
            for Port { branch, .. } in ports.iter().filter(|port| self.takes_in_now(port)) {
                let bridge_port = branch.bridging.map_or(0, |bridging| bridging.port);
                rows.push((
                    EntryKey { device: branch.device.index, vlan: branch.vlan, is_xdp: 1 },
                    Entry { bridge_port, flags: flag(branch.is_followed(), Entry::FOLLOWED), ..entry },
                ));
            }
        }
        rows
    }

    fn takes_in_now(&self, Port { branch, objection }: &Port) -> bool {
        objection.is_none() && branch.pause.is_none() && !branch.is_backup && self.choice.trusts(branch)
    }

    /// The rows of the map of exits, the interfaces' own first. `running` has the devices that run the XDP program.
    pub fn exits(&self, running: &BTreeSet<u32>, hosts: &[FdbEntry]) -> Vec<(ExitKey, Exit)> {
        let (mut rows, mut bridged) = (Vec::new(), Vec::new());
        for Side { link, ports, .. } in &self.sides {
            let by_tc = flag(
                link.up && self.choice.lets_tc_send(link) && (link.mac.is_some() || link.sends_bare),
                Way::BY_TC,
            ) | flag(link.mac.is_none(), Way::BARE);
            let mut groups = HashMap::<_, Vec<&Branch>>::new();
            for Port { branch, .. } in ports {
                groups.entry(branch.bridging.map(|it| (it.port, it.vlan))).or_default().push(branch);
            }
            let ways: HashMap<_, Way> =
                groups.iter().map(|(&key, group)| (key, self.way(group, running))).collect();
            let exit = |key: Option<(u32, u16)>| {
                let way = ways.get(&key).copied().unwrap_or_default();
                Exit {
                    way: Way { flags: way.flags | by_tc, ..way },
                    bridge_port: key.map_or(0, |(port, _)| port),
                }
            };
            rows.push((ExitKey::new(link.index, ExitKey::ANY_HOST), exit(None)));
            for host in hosts.iter().filter(|host| ways.contains_key(&Some((host.port, host.vlan)))) {
                bridged.push((ExitKey::new(link.index, host.mac), exit(Some((host.port, host.vlan)))));
            }
        }
        rows.extend(bridged);
        rows
    }

    /// How XDP sends on one device, or on the members of one bond, which chooses among them itself.
    fn way(&self, group: &[&Branch], running: &BTreeSet<u32>) -> Way {
        let is_ready = |branch: &&Branch| {
            self.choice.obstacle(branch).is_none()
                && (!needs_program(branch.device) || running.contains(&branch.device.index))
        };
        let open = group.iter().find(|branch| branch.pause.is_none() && branch.device.up);
        let Some(branch) = open.filter(|_| group.iter().all(is_ready)) else { return Way::default() };
        let target = branch.bond.unwrap_or(branch.device);
        if target.xdp.is_some_and(|features| !features.takes_redirects) {
            return Way::default();
        }
        let cpus = group.iter().filter_map(|branch| branch.device.offloads.redirect_cpus).min();
        Way {
            target: target.index,
            vlan: branch.vlan,
            cpus: cpus.map_or(0, |cpus| cpus.try_into().unwrap_or(u8::MAX)),
            flags: flag(target.xdp.is_some_and(|features| features.takes_frags), Way::TAKES_FRAGS)
                | flag(branch.is_followed(), Way::FOLLOWED)
                | flag(group.iter().any(|branch| needs_program(branch.device)), Way::WATCHED),
        }
    }
}

impl Side<'_> {
    /// Why none of its ports has XDP.
    pub fn objection(&self) -> Option<String> {
        let name = &self.link.name;
        let all: Option<Vec<&String>> = self.ports.iter().map(|port| port.objection.as_ref()).collect();
        let first = all?.first().copied().cloned();
        first.or(self.closure.clone()).or(Some(match self.link.upper {
            Upper::Bridge { filters_vlans: true, .. } => format!("{name} has no port in its own VLAN"),
            _ => format!("{name} has no port for XDP to run on"),
        }))
    }
}

fn flag<T: Default>(is_set: bool, flag: T) -> T {
    if is_set { flag } else { T::default() }
}
