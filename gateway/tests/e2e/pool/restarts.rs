//! What becomes of addresses and blocks when the daemon, the kernel or the file changes.

use gateway::lab::Gateway;

use super::*;
use crate::pcp_command::{let_the_epoch_age, lose_state};

const SUGGESTION: &str = "tcp 8000 --external-address 203.0.113.35 --external-port 20000";

fn externals(gateway: &Gateway) -> Vec<SocketAddr> {
    gateway.mappings().unwrap().iter().map(external).collect()
}

#[test]
fn mappings_keep_their_blocks_through_a_restart_and_a_reboot() {
    let forward = "[[forward]]\nprotocol = 'tcp'\nexternal_port = 22\ninternal = '192.168.1.200:22'";
    let lab = two_subscribers(&format!("{BLOCKS}\n{forward}"));
    let home = lab.gateway("home");
    let mapped = map(&lab, "client", SUGGESTION);
    let (inside, outside) = connect_out(&lab);
    home.kill().unwrap();
    // A first block needs no daemon.
    assert_eq!(flow_from(&lab, "console", CONSOLE).ip(), ON_LINK);
    home.start().unwrap();
    exchange(&inside, &outside, 64 << 10).unwrap();

    home.stop().unwrap();
    home.output(&["detach"]).unwrap();
    home.start().unwrap();
    assert_eq!(externals(home), [(ON_LINK, 22).into(), mapped]);
    assert_eq!(home.count("/pool/blocks_used").unwrap(), 1);
    assert_eq!(block(flow_from(&lab, "client", CLIENT)), block(mapped));
    assert_reaches(&lab, mapped, "client", (CLIENT, 8000));
    assert_reaches(&lab, (ON_LINK, 22).into(), "console", (CONSOLE, 22));
}

#[test]
fn a_reload_moves_only_what_has_lost_its_place() {
    let lab = two_subscribers("");
    let home = lab.gateway("home");
    let assert_paired = || {
        let [mapped] = externals(home)[..] else { panic!("the mapping is lost") };
        assert_reaches(&lab, mapped, "client", (CLIENT, 8000));
        assert_eq!(flow_from(&lab, "client", CLIENT).ip(), mapped.ip());
        mapped
    };
    assert_eq!(map(&lab, "client", SUGGESTION), (PUBLIC, 20_000).into());
    let (old, server) =
        (lab.host("console").udp((CONSOLE, 20_001)).unwrap(), lab.host("remote").udp(SERVER).unwrap());
    assert_eq!(round_trip(&old, SERVER, &server), (PUBLIC, 20_001).into());

    // The console's flow is in what becomes the client's block.
    home.reconfigure("carrier.port_block = 512").unwrap();
    assert_eq!(assert_paired(), (PUBLIC, 20_000).into());
    assert_ne!(block(round_trip(&old, SERVER, &server)), block((PUBLIC, 20_000).into()));

    home.reconfigure(&format!("wan.addresses = ['{ON_LINK}']")).unwrap();
    assert_eq!(assert_paired(), (ON_LINK, 20_000).into());
    let (inside, outside) = connect_out(&lab);
    for pool in
        [format!("'{ON_LINK}', '198.51.100.0/24', '198.18.0.0/21'"), format!("'{ROUTED}', '{ON_LINK}'")]
    {
        home.reconfigure(&format!("wan.addresses = [{pool}]")).unwrap();
        assert_eq!(assert_paired(), (ON_LINK, 20_000).into());
        exchange(&inside, &outside, 64 << 10).unwrap();
    }

    home.reconfigure("carrier.deterministic = '192.168.1.0/25'").unwrap();
    let mapped = assert_paired();
    assert_eq!(block(mapped), (ROUTED, 1024 + 10 * 512).into());

    home.host().write(Gateway::CONFIG, &without_pool(home)).unwrap();
    home.reload().unwrap();
    assert_eq!(assert_paired(), (PUBLIC, mapped.port()).into());
    assert!(home.status().unwrap()["pool"].is_null());
}

fn without_pool(gateway: &Gateway) -> String {
    let mut config: toml::Table = gateway.host().read(Gateway::CONFIG).unwrap().parse().unwrap();
    config.remove("carrier");
    config["wan"].as_table_mut().unwrap().remove("addresses");
    config.to_string()
}

#[test]
fn a_home_gateway_gets_its_ports_back_from_a_carrier_that_has_lost_its_state() {
    let lab = start_all(Topology::cascade().config("carrier", BLOCKS));
    let (home, carrier) = (lab.gateway("home"), lab.gateway("carrier"));
    let address = *crate::raw::v4(Ok(flow_from(&lab, "client", CLIENT))).ip();
    home.wait_for_public_address(address).unwrap();
    for port in [20_000, 30_000] {
        assert_contains(&upnpc(&lab, &format!("-a {CLIENT} {port} {port} tcp")), &["is redirected"]);
    }
    let_the_epoch_age(lab.host("home"));
    lose_state(carrier);
    let wanted = [20_000, 30_000].map(|port| SocketAddr::from((address, port)));
    wait_for("the mappings", || Ok(wanted.iter().all(|it| externals(carrier).contains(it)))).unwrap();
    wanted.iter().for_each(|&public| assert_reaches(&lab, public, "client", (CLIENT, public.port())));
}
