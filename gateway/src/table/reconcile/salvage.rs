//! Makes up for the records that a damaged store has lost, from the kernel's copy.
//!
//! The kernel has what it takes to forward: endpoints, deadline and filters. It has no owner, nonce or description.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::Duration;

use super::restore;
use crate::net::{Port, Protocol};
use crate::table::lifecycle::Lifecycle;
use crate::table::model::{
    Extent, Mapping, MappingId, Owner, PcpData, Record, Suggestion, Target, UpstreamHalf,
};
use crate::table::ports::{Ports, Standing};
use crate::wire::pcp::CLIENT_PORT;

/// The kernel rounds a deadline up by less than this. A greater difference is a renewal.
const ROUNDING: Duration = Duration::from_secs(3);

/// [`restore`], with the mappings and the renewals that only the kernel still has.
pub fn salvage(lifecycle: &mut Lifecycle, mut records: Vec<Record>) {
    let ports = lifecycle.ports();
    let (mut known, mut hosts, mut saved) = (BTreeMap::new(), BTreeSet::new(), BTreeSet::new());
    for (place, Record { mapping, .. }) in
        records.iter().enumerate().filter(|(_, it)| it.mapping.remote().is_none())
    {
        for (internal, target) in mapping.pairs() {
            known.insert((mapping.protocol, internal, target.on_nat().map_or(target, Target::nat)), place);
            hosts.insert((mapping.protocol, internal, target != Target::Pinhole));
        }
    }
    let has_mirrors = ports.view.uplinks().nth(1).is_some();
    let mut last_id = records.iter().map(|it| it.mapping.id.0).max().unwrap_or(0);
    let mut standing = ports.standing();
    // Of a mapping and its mirrors, the one on the active uplink is taken for the mapping.
    let is_elsewhere = |target: Target| {
        target.on_nat().is_some_and(|it| ports.view.external_address() != Some((*it.ip()).into()))
    };
    standing.sort_by_key(|it| (is_elsewhere(it.held.2), it.held));
    for standing in standing {
        let (protocol, internal, target) = standing.held;
        if let Some(&place) = known.get(&standing.held) {
            let Record { mapping, live } = &mut records[place];
            let is_renewed =
                mapping.expires.is_some_and(|at| standing.deadline.is_none_or(|it| it > at + ROUNDING));
            if *live && is_renewed {
                mapping.set_expiry(mapping.owner.mechanism(), standing.deadline);
                saved.insert(mapping.id);
            }
            continue;
        }
        let is_first = hosts.insert((protocol, internal, target != Target::Pinhole));
        if (is_first || !(has_mirrors && is_elsewhere(target)))
            && let Some(mapping) = mapping_of(&ports, MappingId(last_id + 1), standing)
        {
            last_id += 1;
            saved.insert(mapping.id);
            records.push(Record { mapping, live: true });
        }
    }
    let wanted =
        Vec::from_iter(records.iter().map(|it| &it.mapping).filter(|it| saved.contains(&it.id)).cloned());
    restore(lifecycle, records);
    for Mapping { protocol, internal, target, .. } in
        wanted.iter().filter(|it| lifecycle.view().get(it.id).is_none())
    {
        let external = target.external(*internal);
        tracing::warn!(
            "{protocol} {external} to {internal} is closed: its record is lost, and no client may have it"
        );
    }
    let saved = Vec::from_iter(saved.into_iter().filter_map(|id| lifecycle.view().get(id).cloned()));
    if !saved.is_empty() {
        tracing::warn!("{} mappings are saved from the kernel's copy", saved.len());
    }
    saved.into_iter().for_each(|mapping| lifecycle.update(mapping));
}

/// `None` for a mapping that comes back in another way. The owner is never the administrator, so the rules bind it.
fn mapping_of(ports: &Ports, id: MappingId, standing: Standing) -> Option<Mapping> {
    let Standing { held: (protocol, internal, target), public, deadline, filters, enabled, hold_down } =
        standing;
    // Only PCP holds ports down, or maps every protocol. A control point could not name a pinhole that has a new id.
    let is_pcp = hold_down || (protocol == Protocol::ALL && deadline.is_some()) || target == Target::Pinhole;
    // The next NAT renews such a mapping only for the client's nonce, so the client must ask again.
    if is_pcp && public.is_some() {
        return None;
    }
    let client = SocketAddr::new(internal.host.tunnel.map_or(internal.host.address, Into::into), CLIENT_PORT);
    let owner = if is_pcp { Owner::Pcp(PcpData::new(PcpData::LOST_NONCE, client)) } else { Owner::UPNP };
    let target = target.on_nat().map_or(target, |external| ports.target_at(external));
    let mut mapping = Mapping {
        extent: if internal.port == Port::ALL { Extent::AllPorts } else { Extent::ONE_PORT },
        filters,
        enabled,
        expires: deadline,
        ..Mapping::new(id, protocol, internal, target, owner)
    };
    mapping.upstream = public.map(|public| UpstreamHalf {
        public: Some(public),
        ..UpstreamHalf::new(mapping.uplink(), &mapping.owner, Suggestion::exactly(Port(public.port())))
    });
    // A forward of the file's is opened from the file, with its address chosen or not.
    let is_configured = |has_chosen_address| {
        ports.view.state.forwards.includes(&Mapping { has_chosen_address, ..mapping.clone() })
    };
    (!is_configured(false) && !is_configured(true)).then_some(mapping)
}
