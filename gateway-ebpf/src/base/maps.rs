//! NAT44's tables, which every program shares. The daemon sizes and pins them.
//!
//! A map that one module alone uses is declared in that module.

use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, HashMap};
use gateway_common::endpoint::Endpoint;
use gateway_common::mapping::{Contact, Filters, Mapping};
use gateway_common::session::{Flow, FlowKey};
use gateway_common::settings::Layout;
use gateway_common::{Shared, Tick};

use super::kernel::table;

#[map(name = "flows")]
pub static FLOWS: HashMap<FlowKey, Flow> = table();

/// By external endpoint. Whoever inserts the key holds the port.
#[map(name = "mappings")]
pub static MAPPINGS: HashMap<Endpoint, Mapping> = table();

/// The external endpoint that an internal one's new flows use.
#[map(name = "primaries")]
pub static PRIMARIES: HashMap<Endpoint, Endpoint> = table();

#[map(name = "contacts")]
pub static CONTACTS: HashMap<Contact, Shared<Tick>> = table();

#[map(name = "filters")]
pub static FILTERS: HashMap<Endpoint, Filters> = table();

/// Only the daemon reads this map. It is declared here so that the loader makes and pins it.
#[map(name = "layout")]
static LAYOUT: Array<Layout> = Array::pinned(1, 0);
