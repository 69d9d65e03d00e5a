//! Keeps portgate's filters in front of all others, where they are filters and not links.
//!
//! Nearly any filter that matches a packet ends the search, so one that came first would hide packets from the NAT.

use std::os::fd::BorrowedFd;
use std::{fmt, io};

use serde::{Deserialize, Serialize};

use super::programs::Hook;
use crate::host::Link;
use crate::host::tc::{Filter, Filters, Parent, Place};

const FIRST: u16 = 1;
/// The filter of a cake qdisc only adds to what the administrator's own say.
const LAST: u16 = u16::MAX;
/// portgate's filters have this handle, which spells "pg", and the next.
const HANDLE: u32 = 0x7067;

/// What keeps portgate's filters from an interface.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Obstruction {
    pub cause: String,
    pub remedy: String,
}

impl Obstruction {
    pub fn of(link: &Link) -> Option<Self> {
        let name = &link.name;
        if link.tc.has_ingress_qdisc {
            return Some(Self {
                cause: format!(
                    "{name} has an ingress qdisc, and before Linux 6.6 portgate needs clsact in its place"
                ),
                remedy: format!(
                    "run `tc qdisc del dev {name} ingress` and `tc qdisc replace dev {name} clsact`, and add each filter \
                     again with `ingress` for `parent ffff:`, such as `tc filter add dev {name} ingress prio 10 protocol \
                     all u32 match u32 0 0 action mirred egress redirect dev IFB`"
                ),
            });
        }
        let first =
            link.tc.foreign_filters.iter().find(|it| it.place.priority == FIRST && !it.shares_priority)?;
        let side = if first.place.parent == Parent::INGRESS { "ingress" } else { "egress" };
        Some(Self {
            cause: format!(
                "a filter on the {side} of {name} has priority 1, which before Linux 6.6 portgate needs"
            ),
            remedy: format!(
                "run `tc filter del dev {name} {side} prio 1`, and add the filter again with `prio 2`"
            ),
        })
    }
}

impl fmt::Display for Obstruction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.cause, self.remedy)
    }
}

/// A loaded program.
#[derive(Clone, Copy)]
pub struct Program<'a> {
    pub hook: Hook,
    pub descriptor: BorrowedFd<'a>,
    pub id: u32,
}

impl Program<'_> {
    fn is_in(&self, filter: &Filter) -> bool {
        filter.program.as_ref().is_some_and(|&(_, id)| id == self.id)
    }
}

/// Adds the program's filter, or replaces an earlier run's with no packet in between. One that is right is not touched,
/// since each change is reported to the daemon itself.
pub fn ensure(index: u32, side: Parent, program: Program) -> io::Result<()> {
    let (filters, name) = (Filters::of(index)?, program.hook.program());
    filters.add_clsact()?;
    let all = filters.under(side)?;
    let is_fast = program.hook == Hook::Fast;
    let first = Place { parent: side, priority: FIRST, handle: HANDLE + u32::from(is_fast) };
    let Some(position) = all.iter().position(|filter| filter.runs(name)) else {
        return filters.put(first, name, program.descriptor);
    };
    // An earlier release's filter has a late priority. It stays there while it can, since a move would show some
    // packets to both.
    let own = &all[position];
    let overtakes = |other: &Filter| if other.is_own() { is_fast } else { own.place.priority != FIRST };
    if !all[..position].iter().any(overtakes) {
        return if program.is_in(own) { Ok(()) } else { filters.put(own.place, name, program.descriptor) };
    }
    if own.place == first {
        filters.remove(first)?;
        return filters.put(first, name, program.descriptor);
    }
    filters.put(first, name, program.descriptor)?;
    filters.remove(own.place)
}

/// Gives these cake qdiscs of a link the program's filter, and takes it from the others.
pub fn ensure_on_cakes(index: u32, cakes: &[Parent], program: Program) -> io::Result<()> {
    let (filters, name) = (Filters::of(index)?, program.hook.program());
    for parent in filters.cakes()? {
        if !cakes.contains(&parent) {
            remove_from(&filters, parent, name)?;
        } else if !filters.under(parent)?.iter().any(|filter| program.is_in(filter)) {
            filters.put(Place { parent, priority: LAST, handle: HANDLE }, name, program.descriptor)?;
        }
    }
    Ok(())
}

/// A link that has gone has taken its filters along.
pub fn remove(index: u32, hook: Hook) -> io::Result<()> {
    let filters = Filters::of(index)?;
    let parents = hook.side().map_or_else(|| filters.cakes(), |side| Ok(vec![side]))?;
    parents.into_iter().try_for_each(|parent| remove_from(&filters, parent, hook.program()))
}

fn remove_from(filters: &Filters, parent: Parent, name: &str) -> io::Result<()> {
    filters
        .under(parent)?
        .iter()
        .filter(|filter| filter.runs(name))
        .try_for_each(|filter| filters.remove(filter.place))
}
