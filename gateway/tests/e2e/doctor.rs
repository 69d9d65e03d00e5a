//! Each fault that `doctor` knows is staged, found, and where that is quick, mended. A loop is in proxy.rs.

mod borders;
mod findings;
mod kernel;
mod lines;
mod port;
mod roles;

use std::net::Ipv4Addr;

use gateway::lab::{CLIENT, ControlPoint, Gateway, Lab, Links, PUBLIC, REMOTE, Topology, wait_for};

use self::findings::{assert_are, troubles, troubles_by};
pub use self::findings::{assert_finds, assert_follows};
use crate::firewall;
use crate::pcp_command::{granted, refused};
use crate::raw::await_drop;
use crate::support::*;

const MARK_RULE: &str = "meta mark & 0x10000000 == 0x10000000 accept";

/// As [`assert_finds`], for a `doctor` that is not told where the daemon's file is.
#[track_caller]
pub fn assert_finds_with_no_file(gateway: &Gateway, patterns: &[&str]) {
    assert_are(&through(gateway, &["env"]), patterns);
}

pub fn await_trouble(gateway: &Gateway, words: &str) {
    wait_for(words, || Ok(troubles(gateway).iter().any(|it| it.contains(words)))).unwrap();
}

/// `doctor` with no `--config`, started by another program.
fn through(gateway: &Gateway, wrapper: &[&str]) -> Vec<String> {
    troubles_by(gateway.host().command(wrapper[0]).args(&wrapper[1..]).args([PORTGATE, "doctor", "--json"]))
}

fn set_rules(lab: &Lab, rules: &str) {
    set_rules_on(lab.gateway("home"), rules);
}

fn set_rules_on(gateway: &Gateway, rules: &str) {
    gateway.host().write("/run/rules.nft", &format!("flush ruleset\n{rules}\n")).unwrap();
    run(gateway.host(), "nft -f /run/rules.nft");
}

#[test]
fn a_host_is_examined_with_no_daemon() {
    let lab = Topology::cascade().build(PORTGATE).unwrap();
    let (home, host, stopped) =
        (lab.gateway("home"), lab.host("home"), "fault daemon: *nothing is translated");
    let old = through(home, &["setarch", "--uname-2.6"]);
    assert_are(
        &old,
        &[
            "fault kernel: Linux 2.6*6.1",
            "fault configuration: there is no /etc",
            "fault daemon: not running",
        ],
    );
    assert_finds(home, &[stopped, "warning upstream: *100.64.0.2 is not public"]);

    run(host, "ip route replace default via 192.168.1.10");
    run(host, "ip address flush dev wan");
    home.configure("pin_dir = '/run/pins'\nlan.interfaces = ['lan', 'lan9']").unwrap();
    let (pins, absent) = ("fault kernel: pin_dir", "fault interfaces: *no interface lan9*one of: lo");
    let unaddressed = "fault interfaces: wan has no IPv4 address";
    assert_finds(home, &[stopped, pins, unaddressed, absent, "fault route: *leaves by lan"]);
    host.set_down("lan").unwrap();
    let down = "fault interfaces: lan is down";
    assert_finds(home, &[stopped, pins, unaddressed, down, absent]);

    home.configure("nonsense = 1").unwrap();
    Outcome::of(&mut home.command(&["doctor"])).assert_refused(2, &["nonsense"]);
}

#[test]
fn a_running_gateway_is_examined() {
    let config = format!("upnp.administrators = ['{CLIENT}']");
    let lab = start_on("xdp", Topology::home().config("home", &config));
    let (home, host) = (lab.gateway("home"), lab.host("home"));
    assert_finds(home, &[]);
    assert_contains(&home.output(&["doctor"]).unwrap(), &["wan uses XDP", "0 of 262144 sessions"]);
    assert_are(&through(home, &["env"]), &[]);
    let mut stranger = host.command("setpriv");
    stranger.args(["--reuid=65534", "--inh-caps=+dac_override", "--ambient-caps=+dac_override", PORTGATE]);
    let found = troubles_by(stranger.args(["doctor", "--json", "--config", Gateway::CONFIG]));
    assert_are(&found, &["fault daemon: *as root*sudo", "warning firewall: not checked"]);

    // A running daemon would turn it on again at the next change of the network.
    home.stop().unwrap();
    host.sysctl("net/ipv4/conf/lan/forwarding", "0").unwrap();
    assert_finds(home, &["fault daemon: *goes on translating", "fault forwarding: off: net.ipv4.conf.lan."]);
    home.start().unwrap();
    assert_finds(home, &[]);

    let good = host.read(Gateway::CONFIG).unwrap();
    home.reconfigure("nat.udp_timeuot = 3").unwrap_err();
    assert_finds(home, &["fault configuration: *did you mean"]);
    assert_finds_with_no_file(home, &["fault configuration: *did you mean"]);
    host.write(Gateway::CONFIG, &good).unwrap();
    assert_finds(home, &["fault reload: *udp_timeuot*portgate reload"]);
    home.reload().unwrap();

    ControlPoint::discover(lab.host("client"), CLIENT).unwrap().call("ForceTermination", &[]).unwrap();
    assert_finds(home, &["fault daemon: *ended the connection"]);
    home.stop().unwrap();
    run(host, &format!("mount -o bind,ro {0} {0}", Gateway::STATE_DIR));
    home.start().unwrap();
    await_trouble(home, "fault store");
    assert_finds(home, &["fault store: *Read-only"]);
}

#[test]
fn a_bridges_port_in_the_configuration_is_named_by_the_log_and_the_doctor() {
    let lab = start_on("tc", Topology::home());
    let (home, host) = (lab.gateway("home"), lab.host("home"));
    let warnings = || home.log().matches("`lan` is a port of `br0`").count();
    run(host, "ip link add br0 up type bridge");
    run(host, "ip link set lan master br0");
    run(host, "ip -4 address flush dev lan");
    wait_for("the warning", || Ok(warnings() > 0)).unwrap();
    assert_finds(home, &["fault interfaces: lan is a port of br0*name br0 in lan.interfaces"]);
    home.reload().unwrap();
    assert_eq!(warnings(), 1);
}

#[test]
fn full_tables_and_the_slower_hook_are_explained() {
    let config =
        "nat = { max_sessions = 10, sessions_per_subscriber = 99 }\npolicy.mappings_per_subscriber = 1";
    let lab = start(Topology::home().links(Links::Plain).config("home", config));
    let (home, client, server) = (lab.gateway("home"), lab.host("client"), (REMOTE, 7000));
    let (outside, hook) = (lab.host("remote").udp(server).unwrap(), "note hooks: *uses TC: ");
    for port in 4000..4009 {
        confirm(&client.udp((CLIENT, port)).unwrap(), server, &outside);
    }
    assert_finds(home, &[hook, hook, "warning tables: nearly full, with 9 of 10"]);
    granted(client, "map tcp 8000");
    assert_eq!(refused(client, "map tcp 8001"), "USER_EX_QUOTA");
    round_trip(&client.udp((CLIENT, 4011)).unwrap(), server, &outside);
    assert_finds(
        home,
        &[hook, hook, "warning tables: full*give way", "warning tables: *mappings_per_subscriber"],
    );
    confirm(&client.udp((CLIENT, 4009)).unwrap(), server, &outside);
    client.udp((CLIENT, 4010)).unwrap().send_to(b"one too many", server).unwrap();
    await_drop(home, "sessions_full");
    let (dropped, quota) =
        ("warning tables: *sessions_full so far: 1", "warning tables: *mappings_per_subscriber");
    assert_finds(home, &[hook, hook, "fault tables: full*nat.max_sessions", dropped, quota]);
    // An edit is no cure before the reload.
    home.configure("nat.max_sessions = 1000").unwrap();
    assert_finds(home, &[hook, hook, "fault tables: full, with 10 of 10", dropped, quota]);
}

#[test]
fn a_range_of_ports_is_to_be_widened_only_while_it_is_narrow() {
    let neighbour = Ipv4Addr::new(192, 168, 1, 11);
    let keys = "wan.ports = '5000-5031'\nnat.port_sharing = 'never'";
    let lab = start_on("tc", Topology::home().lan_host("neighbour", neighbour).config("home", keys));
    let (home, server) = (lab.gateway("home"), (REMOTE, 7000));
    let outside = lab.host("remote").udp(server).unwrap();
    for (name, share, reason) in [("client", 30, "port_quota"), ("neighbour", 2, "ports_exhausted")] {
        let socket = |number: u16| lab.host(name).udp(([0, 0, 0, 0], 4000 + number)).unwrap();
        (0..share).for_each(|number| _ = confirm(&socket(number), server, &outside));
        socket(share).send_to(b"one too many", server).unwrap();
        await_drop(home, reason);
    }
    assert_finds(home, &["warning tables: *rises, widen wan.ports, or set nat.port_sharing"; 2]);
    home.reconfigure("wan.ports = '1024-65535'\nnat.port_sharing = 'when-short'").unwrap();
    assert_finds(home, &["warning tables: *rises, add addresses to wan.addresses"; 2]);
}

#[test]
fn the_next_nat_is_missing_then_private_then_silent() {
    let lab = Topology::cascade().config_all("datapath.mode = 'tc'").build(PORTGATE).unwrap();
    let (home, carrier) = (lab.gateway("home"), lab.gateway("carrier"));
    home.configure("upstream.mode = 'off'").unwrap();
    home.start().unwrap();
    assert_finds(home, &["warning upstream: *not public*\"off\""]);
    home.reconfigure("upstream.mode = 'auto'").unwrap();
    assert_finds(home, &["fault upstream: *100.64.0.2 is not public, and no PCP server at 100.64.0.1"]);

    assert_follows(home, "tcp 8080", &["fault upstream: *no PCP server at 100.64.0.1"]);

    // PCP is not to blame for a router that is not there, for a missing route, or for a WAN with no address.
    let forward = "forward = [{ protocol = 'tcp', external_port = 2222, internal = '192.168.1.10' }]";
    home.reconfigure(forward).unwrap();
    run(home.host(), "ip route replace default via 100.64.0.77");
    await_trouble(home, "fault route: the router 100.64.0.77 does not answer ARP");
    run(home.host(), "ip route delete default");
    await_trouble(home, "there is no server to ask");
    run(home.host(), "ip address flush dev wan");
    wait_for("the daemon to notice", || Ok(home.status()?["external_address"].is_null())).unwrap();
    assert_finds(home, &["fault interfaces: wan has no IPv4 address"]);
    assert_follows(home, "tcp 2222", &["fault interfaces: wan has no IPv4 address"]);
    assert_contains(&home.output(&["status"]).unwrap(), &["waiting for an address on wan"]);
    home.reconfigure("forward = []").unwrap();
    run(home.host(), "ip address add 100.64.0.2/24 dev wan");
    run(home.host(), "ip route add default via 100.64.0.1");

    let private = Ipv4Addr::new(10, 0, 0, 2);
    carrier.host().delete_address("wan", &format!("{PUBLIC}/24")).unwrap();
    carrier.host().add_address("wan", &format!("{private}/24")).unwrap();
    carrier.configure("upstream.mode = 'off'").unwrap();
    carrier.start().unwrap();
    home.restart().unwrap();
    home.wait_for_public_address(private).unwrap();
    assert_finds(home, &["fault upstream: *10.0.0.2, which is not public either"]);

    set_rules(&lab, "table ip t { chain in { type filter hook input priority 0; iif wan drop; }; }");
    let _request = lab.host("client").spawn(PORTGATE, &["pcp", "map", "tcp", "8000"]).unwrap();
    await_trouble(home, "silent");
    assert_finds(home, &["warning firewall: *announcements", "fault upstream: *100.64.0.1 is silent"]);
}

#[test]
fn a_b4_with_no_way_to_its_aftr_is_told_so() {
    let lab = Topology::dslite().config("home", "datapath.mode = 'tc'").build(PORTGATE).unwrap();
    let home = lab.gateway("home");
    run(home.host(), "ip -6 address flush dev wan scope global");
    home.start().unwrap();
    let address = "fault interfaces: wan has no routable IPv6";
    assert_finds(home, &[address]);
    home.host().add_address("wan", "2001:db8:eeee::2/64").unwrap();
    wait_for("the address", || Ok(troubles(home).len() == 1 && troubles(home)[0].contains("tunnel")))
        .unwrap();
    assert_finds(home, &["fault tunnel: there is no tunnel"]);
    run(home.host(), "ip -6 address flush dev wan scope global");
    home.stop().unwrap();
    home.host().sysctl("net/ipv6/conf/all/forwarding", "0").unwrap();
    assert_finds(home, &["fault daemon", address, "fault forwarding: *net.ipv6"]);
}

/// The kernel is the referee: a mapped port works if `doctor` finds no fault, and is shut if it says so.
#[test]
fn forward_chains_are_judged_as_the_kernel_runs_them() {
    let lab = start_on("xdp", Topology::home());
    let home = lab.gateway("home");
    granted(lab.host("client"), "map tcp 8000 --external-port 8080");
    let mapped = "fault firewall: *drops packets to mapped ports";
    let by_policy = format!("fault firewall: the policy of chain inet t f drops*mapped ports*{MARK_RULE}");
    let lans_out = "ct state established accept; ip saddr 192.168.0.0/16 oifname \"w*\" accept";
    let cases: [(String, &[&str]); 9] = [
        (format!("{MARK_RULE}; {lans_out}"), &[]),
        (format!("ip saddr @blocked drop; tcp dport < 1024 drop; jump back; {lans_out}; goto marked"), &[]),
        ("ct state vmap { established: accept, new: jump marked, invalid: jump marked }; iifname @lans accept".into(), &[]),
        (format!("{lans_out}; ct status dnat accept; tcp dport 22 accept"), &[&by_policy]),
        (format!("{lans_out}; iifname != @lans reject; {MARK_RULE}"), &[mapped]),
        (format!("{lans_out}; goto back; {MARK_RULE}"), &[mapped]),
        (format!("ct state invalid drop; {MARK_RULE}; {lans_out}"), &["fault firewall: the rule with handle*lost"]),
        (format!("{MARK_RULE}; ct state established accept"), &["fault firewall: *new flows from lan"]),
        ("meta length > 1 accept".into(), &["warning firewall: *may drop"; 2]),
    ];
    for (rules, expected) in cases {
        set_rules(
            &lab,
            &format!(
                "table inet t {{
                    set lans {{ type ifname; elements = {{ lan }}; }}
                    set blocked {{ type ipv4_addr; flags interval; elements = {{ 198.51.100.0/24 }}; }}
                    chain back {{ counter return; drop; }}
                    chain marked {{ meta mark & 0x10000000 != 0 accept; }}
                    chain f {{ type filter hook forward priority 0; policy drop; {rules}; }}
                }}"
            ),
        );
        assert_finds(home, expected);
        if expected.iter().all(|it| it.starts_with("warning")) {
            assert_tcp_open(&lab, 8080, 8000);
        } else if expected[0].contains("mapped ports") {
            assert_tcp_closed(&lab, 8080, 8000);
        }
    }
}

#[test]
fn another_nat_and_a_closed_input_chain_are_named() {
    let lab = start_on("tc", Topology::home());
    let (home, host) = (lab.gateway("home"), lab.host("home"));
    let nat = |rule| format!("chain out {{ type nat hook postrouting priority 100; {rule}; }}");
    let input = |rules| format!("chain in {{ type filter hook input priority 0; policy drop; {rules}; }}");
    let second_nat = "fault firewall: the rule with handle*translates new flows from lan*delete";
    let cases: [(String, &[&str]); 9] = [
        (nat("oifname wan masquerade"), &[second_nat]),
        (nat("ip saddr 192.168.1.0/24 snat to 203.0.113.1"), &[second_nat]),
        (nat("ip daddr != 10.0.0.0/8 masquerade"), &[second_nat]),
        (nat("ip daddr 192.168.100.1 masquerade"), &[]),
        (nat("meta skuid 0 masquerade"), &["note firewall: *may translate"]),
        (nat("ip saddr 172.17.0.0/16 masquerade"), &[]),
        (format!("flags dormant; {}", nat("masquerade")), &[]),
        (input("iif lan udp dport { 1900, 5350-5351 } accept; tcp dport 5000 accept"), &[]),
        (
            input("iif lo accept"),
            &["fault*PCP*udp dport 5351", "fault*udp dport 1900", "fault*tcp dport 5000"],
        ),
    ];
    for (chain, expected) in cases {
        set_rules(&lab, &format!("table ip t {{ {chain}; }}"));
        assert_finds(home, expected);
    }

    set_rules(&lab, "");
    firewall::load(&lab);
    assert_finds(home, &[]);
    run(host, "iptables-nft -t nat -A POSTROUTING -o wan -j MASQUERADE");
    run(host, "iptables-nft -A INPUT -p udp --dport 5351 -j REJECT");
    assert_finds(home, &[second_nat, "fault firewall: *ip filter INPUT drops PCP"]);
    set_rules(&lab, "");
    run(host, "iptables-legacy -P FORWARD DROP");
    assert_finds(home, &["warning firewall: not checked: iptables-legacy has filter"]);
}

#[test]
fn pinholes_need_the_ipv6_chains_too() {
    let lab = start_on("tc", Topology::firewall6());
    set_rules(&lab, "table ip6 t { chain f { type filter hook forward priority 0; policy drop; }; }");
    assert_finds(lab.gateway("home"), &["fault firewall: *new IPv6 flows", "fault firewall: *pinholes"]);
    set_rules(&lab, "");
    firewall::load(&lab);
    assert_finds(lab.gateway("home"), &[]);
}
