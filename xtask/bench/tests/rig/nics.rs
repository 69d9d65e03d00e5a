//! `--nics`, with veth pairs for the cables.

use std::path::Path;

use gateway::lab::{AFTR, Gateway, HOME_LAN, HOME_LAN6, Links, Namespace, PUBLIC, REMOTE};

use crate::support::*;

/// A gateway on another machine, which is of all three kinds.
pub fn cable(bench: &Bench) -> Namespace {
    let far = Namespace::new().unwrap();
    for (nic, port) in [("to-lan", "lan"), ("to-wan", "wan")] {
        Links::Xdp.join(&bench.machine, nic, &far, port).unwrap();
    }
    for address in [format!("{HOME_LAN}/24"), format!("{HOME_LAN6}/64"), format!("{AFTR}/64")] {
        far.add_address("lan", &address).unwrap();
    }
    far.add_address("wan", &format!("{PUBLIC}/24")).unwrap();
    far.add_route("0.0.0.0/0", REMOTE).unwrap();
    far
}

pub fn lend(bench: &Bench) {
    ["to-lan", "to-wan"].iter().for_each(|nic| bench.machine.set_down(nic).unwrap());
}

#[test]
fn the_nics_serve_each_kind_and_are_returned() {
    let bench = Bench::new();
    let far = cable(&bench);
    let gateway =
        Gateway::new("far", &far, &Path::new(RIG).with_file_name("portgate"), "wan", &["lan"]).unwrap();
    let config =
        format!("datapath.mode = 'tc-fast'\nnat64.prefix = '2001:db8:64::/96'\naftr.address = '{AFTR}'");
    gateway.configure(&config).unwrap();
    gateway.start().unwrap();
    bench.run("--nics to-lan to-wan").expect(1).assert_says(&["to-lan is up"]);
    lend(&bench);

    for kind in ["nat44", "nat64", "aftr"] {
        let run = bench
            .run(&format!("--nics to-lan to-wan --kind={kind} --flows=100 --rounds=1 --only=nics,delay"))
            .expect(0);
        assert_eq!(run.names("nics", "udp"), ["outbound", "inbound"]);
        assert!(run.method("nics").contains("1 round of") && run.method("delay").contains("1 trial of"));
        let [row] = run.rows("delay", &format!("{kind}_64_common")) else { panic!("{}", run.json) };
        let [typical, worst] = ["typical_us", "worst_us"].map(|key| row[key]["median"].as_f64().unwrap());
        assert!(0.0 < typical && typical <= worst && row["arrived"].as_f64() > Some(0.0), "{row}");
    }
    assert!(bench.machine.index("to-lan").is_ok() && bench.machine.index("to-wan").is_ok());
}
