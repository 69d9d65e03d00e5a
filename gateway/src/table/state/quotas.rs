//! Counts what each subscriber's clients have mapped.

use std::collections::BTreeMap;

use crate::net::{Host, Subscriber};
use crate::table::model::Mapping;

/// How many ports each subscriber holds or is being granted. Static forwards are the administrator's.
#[derive(Default)]
pub struct Quotas(BTreeMap<Subscriber, u32>);

impl Quotas {
    pub fn used(&self, host: Host) -> u32 {
        self.0.get(&host.subscriber()).copied().unwrap_or(0)
    }

    pub fn take(&mut self, mapping: &Mapping) {
        self.change(mapping, u32::saturating_add);
    }

    pub fn give_back(&mut self, mapping: &Mapping) {
        self.change(mapping, u32::saturating_sub);
    }

    fn change(&mut self, mapping: &Mapping, by: fn(u32, u32) -> u32) {
        if mapping.owner.is_static() {
            return;
        }
        let subscriber = mapping.internal.host.subscriber();
        let used = by(self.0.remove(&subscriber).unwrap_or(0), mapping.ports().get().into());
        self.0.extend((used > 0).then_some((subscriber, used)));
    }
}
