//! The `clat` lab: `home` is a CLAT, and `carrier` its NAT64. The CLAT has no prefix but the access link's.

use super::{Scenario, Topology};

impl Topology {
    /// `client`, `home`, `carrier`, `remote`.
    pub fn clat() -> Self {
        Scenario::Clat.as_written()
    }

    /// The same, where `home` is not told the NAT64's prefix.
    pub fn discovering_clat() -> Self {
        let mut topology = Self::clat();
        for wan in topology.gateways.iter_mut().filter_map(|it| it.config.get_mut("wan")?.as_table_mut()) {
            wan.remove("nat64_prefix");
        }
        topology
    }
}
