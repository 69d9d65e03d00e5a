//! Entries are carried over to maps of another size or layout.

use super::packets::ACK;
use super::rig::*;
use crate::config::Config;
use crate::datapath::Datapath;
use crate::datapath::handover::Handover;
use crate::datapath::pins::Pins;
use crate::datapath::sizing::shapes;
use crate::datapath::untyped::Untyped;

fn sized(max_sessions: u32) -> Config {
    let mut config = config();
    config.nat.max_sessions = max_sessions;
    config
}

/// Connections whose ports are not kept, so that only their entries can lead a reply back.
fn connect_many(rig: &Rig) -> impl Fn(&Rig) + use<> {
    let hosts = Vec::from_iter((0..600).map(|host| lan(10 + host as u8 % 2, 100 + host)));
    let externals = Vec::from_iter(hosts.iter().map(|&host| rig.connect(host, PEER)));
    move |rig| {
        for (&host, &external) in hosts.iter().zip(&externals) {
            assert_eq!(rig.receive(ACK, PEER, external).translated().to, host);
        }
        assert_eq!(rig.sessions(), 600);
    }
}

fn reopen(rig: &mut Rig, config: &Config) -> anyhow::Result<()> {
    rig.datapath = Datapath::open(config, &rig.site.network())?;
    Ok(())
}

#[test]
fn sessions_outlast_a_change_of_size_a_refused_one_and_a_crash_in_between() {
    let mut rig = Rig::new(&sized(2000));
    let assert_connected = connect_many(&rig);
    for max_sessions in [500_000, 600] {
        reopen(&mut rig, &sized(max_sessions)).unwrap();
        assert_connected(&rig);
    }
    let refusal = reopen(&mut rig, &sized(599)).unwrap_err().to_string();
    assert!(refusal.contains("nat.max_sessions"), "{refusal}");
    reopen(&mut rig, &sized(600)).unwrap();
    assert_connected(&rig);
    let pins = Pins::at(&config().pin_dir);
    Handover::of(&pins).retire(&shapes(&sized(3000), Default::default()).unwrap()).unwrap();
    reopen(&mut rig, &sized(4000)).unwrap();
    assert_connected(&rig);
    assert_eq!(std::fs::read_dir(pins.retired()).unwrap().count(), 0);
}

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
    reopen(&mut rig, &config()).unwrap();
    assert_eq!(rig.datapath.maps.contacts.get(&Default::default()).unwrap(), 0x0201);
    let counters = rig.datapath.maps.counters.get(&0, 0).unwrap();
    assert!(counters.iter().all(|own| own[0] >= 7 && own[6..].iter().all(|&word| word == 0)), "{counters:?}");
    assert_eq!(Untyped::open(&maps.join("contacts")).unwrap().shape.value_len, 4);
}
