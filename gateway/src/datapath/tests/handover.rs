//! Entries are copied to maps of another layout.

use super::rig::*;
use crate::datapath::pins::Pins;
use crate::datapath::untyped::Untyped;

#[test]
fn values_that_have_grown_are_padded_with_zeros() {
    let mut rig = Rig::new(&config());
    let maps = Pins::at(&config().pin_dir).maps();
    let bpftool =
        |words: String| rig.site.gateway.output("bpftool", &Vec::from_iter(words.split(' '))).unwrap();
    let earlier = |name: &str, layout: &str, entry: &str| {
        let path = maps.join(name);
        std::fs::remove_file(&path).unwrap();
        bpftool(format!("map create {} {layout} name earlier", path.display()));
        bpftool(format!("map update pinned {} {entry}", path.display()));
    };
    earlier("contacts", "type hash key 16 value 2 entries 4", &format!("key{} value 1 2", " 0".repeat(16)));
    earlier("counters", "type percpu_array key 4 value 8 entries 1", "key 0 0 0 0 value 7 0 0 0 0 0 0 0");
    rig.reopen(&config()).unwrap();
    assert_eq!(rig.datapath.maps.contacts.get(&Default::default()).unwrap(), 0x0201);
    let counters = rig.datapath.maps.counters.get(&0, 0).unwrap();
    assert!(counters.iter().all(|own| own[0] >= 7 && own[6..].iter().all(|&word| word == 0)), "{counters:?}");
    assert_eq!(Untyped::open(&maps.join("contacts")).unwrap().shape.value_len, 4);
}
