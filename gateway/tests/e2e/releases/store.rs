//! The store's records, both as they are read and as they are written.
//!
//! A recording holds the store's two tables as JSON. `src/store/tests/format-1.redb` stands for redb's own file.

use std::fs;
use std::path::Path;

use gateway::lab::Gateway;
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};
use serde_json::{Value, json};

use super::flows::Flow;
use super::recording::{assert_kept, recordings};
use super::scene::{Plan, Scene, assert_says, mappings};
use crate::support::PORTGATE;

const META: TableDefinition<&str, &[u8]> = TableDefinition::new("meta");
const MAPPINGS: TableDefinition<u64, &[u8]> = TableDefinition::new("mappings");

#[test]
fn every_mapping_in_a_releases_store_comes_back_in_force() {
    for plan in Plan::ALL {
        let file = format!("store-{plan:?}.json").to_lowercase();
        for (_, text) in recordings(&file, |program| format!("{:#}\n", stores(plan, program))) {
            let (recorded, scene): (Value, _) =
                (serde_json::from_str(&text).unwrap(), Scene::build(plan, Path::new(PORTGATE), "tc"));
            for gateway in scene.lab.gateways() {
                gateway.host().run(|| write(&recorded[gateway.name()]));
            }
            scene.start_gateways();
            for gateway in scene.lab.gateways() {
                assert_says(&mappings(gateway).into(), &recorded[gateway.name()]["listed"]);
            }
            Flow::all(&scene);
        }
    }
}

#[test]
fn every_field_that_a_release_stored_is_still_written() {
    assert_kept("store.txt", |program, facts| {
        for plan in Plan::ALL {
            for store in stores(plan, program).as_object().unwrap().values() {
                facts.add(format!("format {}", store["meta"]["format"]));
                facts.add_json("meta", &store["meta"]);
                store["mappings"].as_object().unwrap().values().for_each(|it| facts.add_json("mapping", it));
            }
        }
    });
}

/// For each gateway of a scene, its store and the mappings that it listed.
fn stores(plan: Plan, program: &Path) -> Value {
    let scene = Scene::start(plan, program, "tc");
    let store_of = |gateway: &Gateway| {
        let listed = mappings(gateway);
        gateway.stop().unwrap();
        let (meta, mappings) = gateway.host().run(read);
        (gateway.name().to_owned(), json!({"meta": meta, "mappings": mappings, "listed": listed}))
    };
    scene.lab.gateways().iter().rev().map(store_of).collect()
}

fn path() -> String {
    format!("{}/portgate.redb", Gateway::STATE_DIR)
}

fn read() -> (Value, Value) {
    let database = Database::open(path()).unwrap();
    let transaction = database.begin_read().unwrap();
    let (meta, mappings) = (transaction.open_table(META).unwrap(), transaction.open_table(MAPPINGS).unwrap());
    let parse = |bytes: &[u8]| serde_json::from_slice::<Value>(bytes).unwrap();
    (
        meta.iter().unwrap().flatten().map(|(key, it)| (key.value().to_owned(), parse(it.value()))).collect(),
        mappings
            .iter()
            .unwrap()
            .flatten()
            .map(|(id, it)| (id.value().to_string(), parse(it.value())))
            .collect(),
    )
}

fn write(store: &Value) {
    // No time has passed since a store that was last written in this boot, at its very end. So no lease runs out.
    let (mut store, boot) = (store.clone(), fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap());
    store["meta"]["clock"]["reading"]["boot"] = boot.trim().into();
    store["meta"]["clock"]["reading"]["monotonic_ms"] = u64::MAX.into();
    let database = Database::create(path()).unwrap();
    let transaction = database.begin_write().unwrap();
    for (key, value) in store["meta"].as_object().unwrap() {
        transaction.open_table(META).unwrap().insert(key.as_str(), value.to_string().as_bytes()).unwrap();
    }
    for (id, value) in store["mappings"].as_object().unwrap() {
        let id: u64 = id.parse().unwrap();
        transaction.open_table(MAPPINGS).unwrap().insert(id, value.to_string().as_bytes()).unwrap();
    }
    transaction.commit().unwrap();
}
