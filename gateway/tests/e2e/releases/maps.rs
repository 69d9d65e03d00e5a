//! The pinned maps, as the kernel reports them. `gateway-common` holds the offsets of their fields.

use std::fs;

use aya::maps::{Array, Map, MapData};
use gateway::lab::Gateway;

use super::recording::{Facts, assert_kept_or_migrated};
use super::scene::{Plan, Scene};

/// Two values have grown. The flow cache is gone, the counts are made anew from the entries, and the daemon writes
/// `exits` and `prefixes` in the place of `targets` and `wan_addresses`.
const CHANGED_IN_LAYOUT_2: [&str; 9] = [
    "layout version 1",
    "passages: Hash, key 16, value 8",
    "settings: Array, key 4, value 120",
    "shortcuts: Array, key 4, value 64",
    "subscribers6: Hash, key 8, value 4",
    "subscribers: Hash, key 4, value 16",
    "targets: Hash, key 4, value 4",
    "total6: Array, key 4, value 4",
    "wan_addresses: Hash, key 4, value 4",
];

#[test]
fn every_pinned_map_keeps_its_name_type_and_sizes() {
    assert_kept_or_migrated("maps.txt", &CHANGED_IN_LAYOUT_2, |program, facts| {
        // Every map is pinned, whichever features are on.
        let scene = Scene::build(Plan::Ipv6, program, "xdp");
        scene.start_gateways();
        scene.home().host().run(|| observe(facts));
    });
}

fn observe(facts: &mut Facts) {
    let folder = format!("{}/maps", Gateway::PIN_DIR);
    for pin in fs::read_dir(&folder).unwrap().map(Result::unwrap) {
        let (name, map) = (pin.file_name(), MapData::from_pin(pin.path()).unwrap().info().unwrap());
        let (kind, key, value) = (map.map_type().unwrap(), map.key_size(), map.value_size());
        facts.add(format!("{}: {kind:?}, key {key}, value {value}", name.display()));
    }
    let layout = Map::Array(MapData::from_pin(format!("{folder}/layout")).unwrap());
    facts.add(format!("layout version {}", Array::<_, u32>::try_from(layout).unwrap().get(&0, 0).unwrap()));
}
