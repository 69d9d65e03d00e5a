//! NAT44's tables, which every program shares. The daemon sizes and pins them.
//!
//! A map that one module alone uses is declared in that module.

use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, HashMap};
use gateway_common::endpoint::Endpoint;
use gateway_common::mapping::{Contact, Filters, Mapping};
use gateway_common::session::{Flow, FlowKey};
use gateway_common::settings::Layout;
use gateway_common::sizes::Size;
use gateway_common::{Shared, Tick};

use super::kernel::table;

slot_table!(FLOWS in flows: FlowKey => Flow, "flows", "flow_slots", Size::FlowHomes, Size::FormerFlowHomes);

slot_table!(
    /// By external endpoint. Whoever inserts the key holds the port.
    MAPPINGS in mappings: Endpoint => Mapping,
    "mappings", "mapping_slots", Size::MappingHomes, Size::FormerMappingHomes
);

slot_table!(
    /// The external endpoint that an internal one's new flows use.
    PRIMARIES in primaries: Endpoint => Shared<Endpoint>,
    "primaries", "primary_slots", Size::MappingHomes, Size::FormerMappingHomes
);

hash_table!(pub CONTACTS in contacts: Contact => Shared<Tick>, "contacts");

#[map(name = "filters")]
pub static FILTERS: HashMap<Endpoint, Filters> = table();

/// Only the daemon reads this map. It is declared here so that the loader makes and pins it.
#[map(name = "layout")]
static LAYOUT: Array<Layout> = Array::pinned(1, 0);
