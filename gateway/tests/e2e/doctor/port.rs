//! `doctor PROTOCOL PORT` names the step that stops a port. The kernel is the referee.

use std::thread;

use gateway::lab::{Namespace, PortMapping};

use super::*;

const GUIDE: &str = include_str!("../../../../docs/guide/troubleshooting.md");

fn add(gateway: &Gateway, forward: &str) {
    gateway.output(&Vec::from_iter(["mappings", "add"].into_iter().chain(forward.split(' ')))).unwrap();
}

fn set_chain(host: &Namespace, hook: &str, rules: &str) {
    let table = format!(
        "flush ruleset; table inet t {{ chain c {{ type filter hook {hook} priority 0; {rules}; }}; }}"
    );
    host.output("nft", &[&table]).unwrap();
}

#[test]
fn bad_usage_is_refused() {
    let lab = Topology::home().build(PORTGATE).unwrap();
    let doctor = |words: &str| Outcome::of(lab.gateway("home").command(&["doctor"]).args(words.split(' ')));
    doctor("tcp").assert_refused(2, &["<PORT>"]);
    for words in ["icmp 1", "8080", "all 80"] {
        doctor(words).assert_refused(2, &["tcp or udp"]);
    }
    for words in ["tcp 0", "udp 65536", "tcp 80-90", "tcp 203.0.113.1"] {
        doctor(words).assert_refused(2, &["1 to 65535"]);
    }
    assert_follows(lab.gateway("home"), "TCP 80", &["fault daemon: not running, and nothing is translated"]);
}

#[test]
fn each_kind_of_holder_is_found() {
    let lab = start_on("tc", Topology::home());
    let (home, host, client) = (lab.gateway("home"), lab.host("home"), lab.host("client"));
    let _listeners = [8000, 8005, 4444].map(|port| client.listen((CLIENT, port)).unwrap());
    assert_follows(home, "tcp 443", &["fault mapping: no forward*mappings add tcp 443*below 1024"]);
    assert_follows(home, "udp 5351", &["fault mapping: *never answers the WAN"]);
    assert_follows(home, "tcp [::1]:80", &["fault address: no visitor can send to ::1"]);
    assert_follows(home, "tcp [2001:db8:9::9]:80", &["fault address: *no routable IPv6 address"]);
    granted(client, "map tcp 8000 --external-port 8080");
    assert_follows(home, "tcp 8080", &[]);
    assert_follows(home, "udp 8080", &["fault mapping: no forward and no mapping has udp port 8080"]);
    assert_follows(home, "tcp 8000", &["fault mapping: *is open at 203.0.113.1:8080"]);
    assert_follows(
        home,
        "tcp 198.51.100.7:8080",
        &["fault address: 198.51.100.7 is not*connect to 203.0.113.1"],
    );

    let disabled = PortMapping { enabled: "0", lease: "0", ..PortMapping::new("TCP", 8090, 8001) };
    ControlPoint::discover(client, CLIENT).unwrap().add(&disabled).unwrap();
    assert_follows(home, "tcp 8090", &["fault mapping: a mapping by upnp*is disabled"]);
    add(home, "tcp 7000 192.168.1.10:4444 --from 192.0.2.0/24");
    assert_follows(home, "tcp 7000", &["warning mapping: it admits only 192.0.2.0/24"]);

    add(home, "tcp 9003-9009 192.168.1.10:8003");
    assert_follows(home, "tcp 9005", &[]);
    assert_follows(home, "tcp 9006", &["fault host: 192.168.1.10:8006 refuses"]);
    add(home, "all 192.168.1.10 --external-address 203.0.113.5");
    assert_follows(home, "tcp 203.0.113.5:4444", &[]);
    add(home, "all 192.168.1.10");
    let before = home.mappings().unwrap().len();
    assert_contains(
        &home.output(&["doctor", "tcp", "4444"]).unwrap(),
        &["every port leads 203.0.113.1:4444 to 192.168.1.10:4444"],
    );
    assert_eq!(home.mappings().unwrap().len(), before);
    assert_finds(home, &[]);

    // The gateway's own service outranks the DMZ host, and passes another chain.
    let _service = host.listen(([0, 0, 0, 0], 22)).unwrap();
    assert_contains(
        &home.output(&["doctor", "tcp", "22"]).unwrap(),
        &["a service of the gateway's has tcp 203.0.113.1:22"],
    );
    set_chain(host, "input", "iifname wan tcp dport 22 drop");
    assert_follows(
        home,
        "tcp 22",
        &["fault firewall: *drops tcp packets to 203.0.113.1:22*tcp dport 22 accept"],
    );
    set_rules(
        &lab,
        "table ip t { chain c { type nat hook prerouting priority -100; tcp dport 81 dnat to 192.168.1.10:80; }; }",
    );
    assert_follows(
        home,
        "tcp 81",
        &["warning mapping: none: portgate leaves the port to the rule with handle"],
    );
}

#[test]
fn the_firewall_is_judged_for_that_very_port_and_host() {
    let lab = start_on("tc", Topology::home());
    let (home, host) = (lab.gateway("home"), lab.host("home"));
    let _listener = lab.host("client").listen((CLIENT, 8000)).unwrap();
    add(home, "tcp 8080 192.168.1.10:8000");
    let (dropped, back) =
        ("fault firewall: *drops tcp packets to 192.168.1.10:8000", "ct state established accept");
    let cases: [(&str, String, &[&str]); 9] = [
        ("forward", "tcp dport 8080 drop; ip daddr 192.168.1.11 drop".into(), &[]),
        (
            "forward",
            format!("policy drop; {back}; ip daddr . tcp dport {{ 192.168.1.10 . 8000 }} accept"),
            &[],
        ),
        (
            "forward",
            format!("policy drop; {back}; ip daddr . tcp dport {{ 192.168.1.10 . 8001 }} accept"),
            &[dropped],
        ),
        ("forward", "ip daddr 192.168.1.10 tcp dport 8000 drop".into(), &[dropped]),
        ("prerouting", "iifname wan tcp dport 8000 drop".into(), &[dropped]),
        ("postrouting", "iifname wan tcp dport 8000 drop".into(), &[dropped]),
        (
            "forward",
            "ip saddr 192.168.1.10 drop".into(),
            &["fault firewall: *drops the answers from 192.168.1.10:8000"],
        ),
        (
            "forward",
            "ip saddr 198.51.100.0/24 ct state new drop".into(),
            &["warning firewall: *could not be judged"],
        ),
        (
            "output",
            "oifname lan drop".into(),
            &["warning host: not checked: *may keep the gateway's own packets"],
        ),
    ];
    for (hook, rules, expected) in cases {
        set_chain(host, hook, &rules);
        assert_follows(home, "tcp 8080", expected);
        let is_shut = expected.iter().any(|it| it.starts_with("fault"));
        let patience = if is_shut { SILENCE } else { gateway::lab::PATIENCE };
        assert_eq!(lab.host("remote").connect_within((PUBLIC, 8080), patience).is_err(), is_shut, "{rules}");
    }
    for rule in ["-i wan -m conntrack --ctstate NEW", "-p tcp -m multiport --dports 8000,8001"] {
        set_rules(&lab, "");
        run(host, &format!("iptables-nft -A FORWARD {rule} -j DROP"));
        assert_follows(home, "tcp 8080", &["warning firewall: *ip filter FORWARD could not be judged"]);
    }

    // Under masquerade, these hooks would see the public address.
    for (hook, rule) in [
        ("prerouting priority -300", "iifname wan ip daddr 192.168.0.0/16 drop"),
        ("prerouting priority -300", "iifname wan ip saddr != 172.20.0.0/16 ip daddr 192.168.0.0/22 drop"),
        ("postrouting priority 200", "oifname wan ip saddr { 192.168.0.0/16, 192.88.99.0/24 } drop"),
    ] {
        set_rules(&lab, &format!("table ip t {{ chain c {{ type filter hook {hook}; {rule}; }}; }}"));
        assert!(lab.host("remote").connect_within((PUBLIC, 8080), SILENCE).is_err(), "{rule}");
        let fault = "fault firewall: the rule with handle*drops*delete that rule: this hook sees internal";
        assert_finds(home, &[fault]);
        assert_follows(home, "tcp 8080", &[fault]);
    }
    set_chain(host, "prerouting", "iifname wan ip saddr { 192.168.0.0/16, 192.88.99.0/24 } drop");
    assert_finds(home, &[]);
}

#[test]
fn the_way_to_the_host_and_its_answer_are_checked() {
    let lab = start_on("tc", Topology::home());
    let (home, client) = (lab.gateway("home"), lab.host("client"));
    add(home, "tcp+udp 8000-8002 192.168.1.10");
    add(home, "tcp+udp 8010 192.168.1.99");
    add(home, "tcp 8020 10.9.9.9");
    assert_follows(home, "tcp 8020", &["fault route: the route to 10.9.9.9 leaves by wan, which is no LAN"]);
    assert_follows(home, "udp 8000", &["fault host: 192.168.1.10:8000 refuses"]);
    let echo = client.udp((CLIENT, 8000)).unwrap();
    let (_mute, _listener) = (client.udp((CLIENT, 8001)).unwrap(), client.listen((CLIENT, 8000)).unwrap());
    set_chain(client, "input", "tcp dport 8001 drop; tcp dport 8002 reject with icmpx admin-prohibited");
    // Each of these waits for a silence, so they wait together.
    thread::scope(|scope| {
        scope.spawn(|| echo.send_to(b"here", echo.recv_from(&mut [0]).unwrap().1).unwrap());
        for (port, expected) in [
            ("udp 8000", None),
            ("udp 8001", Some("warning host: *is silent, which proves nothing")),
            ("tcp 8001", Some("fault host: *neither accepts nor refuses*host's own firewall")),
            ("tcp 8002", Some("fault host: *is rejected")),
            ("tcp 8010", Some("fault neighbour: 192.168.1.99 does not answer ARP on lan")),
            ("udp 8010", Some("fault neighbour: 192.168.1.99 does not answer ARP on lan")),
        ] {
            scope.spawn(move || assert_follows(home, port, expected.as_slice()));
        }
    });
    assert_follows(home, "tcp 8000", &[]);
    run(home.host(), "ip route add unreachable default table 9");
    for rule in
        ["iif lan lookup 9", "from 192.168.1.0/24 iif lan prohibit", "iif wan to 192.168.1.0/24 blackhole"]
    {
        run(home.host(), &format!("ip rule add {rule}"));
        assert!(lab.host("remote").connect_within((PUBLIC, 8000), SILENCE).is_err(), "{rule}");
        let fault = "fault route: the routing rules discard";
        assert_finds(home, &[fault, "warning forwards: *10.9.9.9"]);
        assert_follows(home, "tcp 8000", &[fault]);
        run(home.host(), &format!("ip rule delete {rule}"));
    }
    // The firewall may mark the packets for the first of these rules.
    let rules = ["priority 10 fwmark 5 lookup main", "priority 11 iif lan prohibit"];
    rules.iter().for_each(|rule| _ = run(home.host(), &format!("ip rule add {rule}")));
    assert_finds(home, &["warning route: *discard unmarked packets", "warning forwards: *10.9.9.9"]);
    rules.iter().for_each(|rule| _ = run(home.host(), &format!("ip rule delete {rule}")));
    run(client, "ip route delete default");
    assert!(lab.host("remote").connect_within((PUBLIC, 8000), SILENCE).is_err());
    assert_follows(home, "tcp 8000", &["fault host: *no connection from 203.0.113.1*default router"]);
}

/// The output's lines, without the spaces that align them.
fn lines(text: &str) -> Vec<String> {
    text.lines().map(|line| Vec::from_iter(line.split_whitespace()).join(" ")).collect()
}

/// The case of the guide, which must show each output as it is.
#[test]
fn a_port_behind_a_carrier_is_followed_from_symptom_to_cure() {
    let forward = |port| {
        format!("[[forward]]\nprotocol = 'tcp'\nexternal_port = {port}\ninternal = '192.168.1.10:8000'")
    };
    let lab = start_on("xdp", Topology::cascade().config("home", &forward(443)));
    let (home, client) = (lab.gateway("home"), lab.host("client"));
    let assert_as_in_guide = |port: &str, code| {
        let outcome = Outcome::of(&mut home.command(&["doctor", "tcp", port]));
        println!("{}", outcome.stdout);
        let shown = GUIDE.split("```").map(lines).any(|block| block.ends_with(&lines(&outcome.stdout)));
        assert!(shown && outcome.code == Some(code), "the guide lacks:\n{}", outcome.stdout);
    };
    let on_loopback = client.listen((Ipv4Addr::LOCALHOST, 8000)).unwrap();
    await_trouble(home, "the next NAT refuses it");
    assert!(lab.host("remote").connect((PUBLIC, 443)).is_err());
    assert_as_in_guide("443", 1);

    home.reconfigure(&forward(8443)).unwrap();
    wait_for("the grant", || Ok(home.mappings()?[0]["public"] == "203.0.113.1:8443")).unwrap();
    assert!(lab.host("remote").connect((PUBLIC, 8443)).is_err());
    assert_as_in_guide("8443", 1);

    drop(on_loopback);
    let _listeners = [8000, 9000].map(|port| client.listen(([0, 0, 0, 0], port)).unwrap());
    assert_as_in_guide("8443", 0);
    lab.host("remote").connect((PUBLIC, 8443)).unwrap();

    // Another subscriber has the port that a client asks for, and the carrier grants only so many.
    add(lab.gateway("carrier"), "tcp 9000 100.64.0.9");
    granted(client, "map tcp 9000 --external-port 9000");
    assert_follows(
        home,
        "tcp 9000",
        &["fault mapping: *192.168.1.10:9000 is open at 203.0.113.1:*portgate doctor tcp"],
    );
    let _service = home.host().listen(([0, 0, 0, 0], 22)).unwrap();
    assert_follows(home, "tcp 22", &["warning upstream: *asked only for the ports of mappings"]);
    lab.gateway("carrier").reconfigure("policy.mappings_per_subscriber = 8").unwrap();
    home.reconfigure(&forward(8443).replace("8443", "'20000-20099'")).unwrap();
    await_trouble(home, "has granted only");
    assert_follows(home, "tcp 20000", &[]);
    assert_follows(home, "tcp 20099", &["fault upstream: *has granted only"]);
}
