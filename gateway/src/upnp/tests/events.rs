use std::time::Duration;

use super::*;
use crate::table::Change;
use crate::upnp::events::{MAX_IN_ALL, MAX_PER_HOST, next_key};

const EVENTS: &str = "/ip/events/2";
const EVERYTHING: &str = "PossibleConnectionTypes=IP_Routed ConnectionStatus=Connected \
                          ExternalIPAddress=203.0.113.1 PortMappingNumberOfEntries=0";

impl Gateway {
    fn gena(&mut self, method: &str, path: &str, headers: &str) -> Response<String> {
        self.send(&format!("{method} {path} HTTP/1.1\nHost: {LOCAL}\n{headers}"), "")
    }

    fn try_subscribe(&mut self, path: &str, timeout: &str) -> Response<String> {
        let headers =
            format!("NT: upnp:event\nCALLBACK: <http://{}:4000/in?a=b>\nTIMEOUT: {timeout}", self.peer);
        self.gena("SUBSCRIBE", path, &headers)
    }

    fn subscribe(&mut self, path: &str) -> Sid {
        let response = self.try_subscribe(path, "Second-100");
        Sid(response.headers()["sid"].to_str().unwrap().strip_prefix("uuid:").unwrap().parse().unwrap())
    }

    fn renew(&mut self, sid: Sid) -> u16 {
        self.gena("SUBSCRIBE", EVENTS, &format!("SID: {sid}\nTIMEOUT: Second-100")).status().as_u16()
    }

    fn event(&mut self, sid: Sid, update_id: u32) -> Option<Event> {
        let mut subscriptions = std::mem::take(&mut self.subscriptions);
        let event = subscriptions
            .next_event(sid, &Source { context: &self.context(), update_id: UpdateId(update_id) });
        self.subscriptions = subscriptions;
        event
    }

    /// The next event's key and variables, or the empty string.
    fn news(&mut self, sid: Sid, update_id: u32) -> String {
        let Some(event) = self.event(sid, update_id) else { return String::new() };
        event
            .properties
            .iter()
            .fold(event.key.to_string(), |text, (name, value)| format!("{text} {name}={value}"))
    }
}

#[test]
fn the_initial_event_holds_just_the_variables_described_as_evented() {
    let mut counts = Vec::new();
    for agent in ["FDSSDP", ""] {
        let mut gateway = Gateway::new();
        for service in texts(&gateway.get("/igd.xml", agent), "service") {
            let description = gateway.get(texts(service, "SCPDURL")[0], agent);
            let described =
                description.split("sendEvents=\"yes\"").skip(1).map(|rest| texts(rest, "name")[0]);
            let sid = gateway.subscribe(texts(service, "eventSubURL")[0]);
            let mut sent: Vec<_> = gateway.event(sid, 0).unwrap().properties.iter().map(|it| it.0).collect();
            sent.sort_unstable();
            assert_eq!(sent, described.collect::<Vec<_>>());
            counts.push(sent.len());
        }
    }
    assert_eq!(counts, [1, 4, 1, 5]);
}

#[test]
fn later_events_hold_what_changed_and_changes_coalesce() {
    let mut gateway = Gateway::new();
    let sid = gateway.subscribe(EVENTS);
    assert_eq!(gateway.news(sid, 0), format!("0 {EVERYTHING} SystemUpdateID=0"));
    assert_eq!(gateway.news(sid, 0), "");
    gateway.add(V2, &[]).unwrap();
    gateway.add(V2, &[("NewExternalPort", "8081")]).unwrap();
    assert_eq!(gateway.news(sid, 2), "1 PortMappingNumberOfEntries=2 SystemUpdateID=2");
    assert_eq!(gateway.news(sid, 3), "2 PortMappingNumberOfEntries=2 SystemUpdateID=3");
    gateway.connection.observe(None, None, gateway.bench.now);
    assert_eq!(gateway.news(sid, 3), "3 ConnectionStatus=Disconnected ExternalIPAddress=");
}

#[test]
fn a_subscriber_counts_only_the_entries_that_it_can_list() {
    let mut gateway = Gateway::new();
    gateway.add(V2, &[]).unwrap();
    gateway.peer = NEIGHBOUR.into();
    let sid = gateway.subscribe(EVENTS);
    assert_eq!(gateway.news(sid, 1), format!("0 {EVERYTHING} SystemUpdateID=1"));
}

#[test]
fn the_event_after_a_lost_one_skips_its_key_and_holds_everything() {
    let mut gateway = Gateway::new();
    let sid = gateway.subscribe(EVENTS);
    gateway.event(sid, 0).unwrap();
    gateway.subscriptions.undelivered(sid);
    assert_eq!(gateway.news(sid, 0), "");
    assert_eq!(gateway.news(sid, 1), format!("1 {EVERYTHING} SystemUpdateID=1"));
}

#[test]
fn event_keys_wrap_to_one() {
    assert_eq!([0, 1, u32::MAX - 1, u32::MAX].map(next_key), [1, 2, u32::MAX, 1]);
}

#[test]
fn the_update_id_counts_a_new_address_and_its_mappings_once() {
    let mut id = UpdateId(u32::MAX);
    for (changes, expected) in [
        (&[Change::Listing, Change::Listing][..], 1),
        (&[Change::Listing, Change::PublicAddress, Change::Epoch], 2),
        (&[Change::PublicAddress], 3),
        (&[Change::Epoch], 3),
    ] {
        id.count(changes);
        assert_eq!(id, UpdateId(expected));
    }
}

#[test]
fn a_subscription_lasts_until_it_expires_or_is_cancelled() {
    let mut gateway = Gateway::new();
    let [renewed, cancelled, forgotten] = [(); 3].map(|()| gateway.subscribe(EVENTS));
    gateway.event(renewed, 0).unwrap();
    gateway.bench.advance(Duration::from_secs(99));
    assert_eq!(gateway.renew(renewed), 200);
    assert_eq!(gateway.news(renewed, 0), "", "a renewal brings no initial event");
    for status in [200, 412] {
        assert_eq!(gateway.gena("UNSUBSCRIBE", EVENTS, &format!("SID: {cancelled}")).status(), status);
    }
    gateway.bench.advance(Duration::from_secs(1));
    assert_eq!(
        [renewed, cancelled, forgotten].map(|sid| gateway.event(sid, 1).map(|it| it.key)),
        [Some(1), None, None]
    );
    assert_eq!([renewed, cancelled, forgotten].map(|sid| gateway.renew(sid)), [200, 412, 412]);
}

#[test]
fn a_subscription_is_its_own_hosts_and_its_own_services() {
    let mut gateway = Gateway::new();
    let sid = gateway.subscribe(EVENTS);
    assert_eq!(gateway.gena("UNSUBSCRIBE", "/link/events/1", &format!("SID: {sid}")).status(), 412);
    gateway.peer = NEIGHBOUR.into();
    assert_eq!(gateway.renew(sid), 412);
    assert_eq!(gateway.gena("UNSUBSCRIBE", EVENTS, &format!("SID: {sid}")).status(), 412);
    assert!(gateway.subscriptions.contains(sid));
}

#[test]
fn the_duration_granted_is_the_one_asked_for_up_to_a_day() {
    for (asked, granted) in [
        ("Second-5", 5),
        ("second-7200", 7200),
        ("Second-99999999999", 86_400),
        ("Second-infinite", 1800),
        ("Second-0", 1800),
        ("", 1800),
    ] {
        assert_eq!(
            Gateway::new().try_subscribe(EVENTS, asked).headers()["timeout"],
            format!("Second-{granted}")
        );
    }
}

#[test]
fn subscription_requests_with_the_wrong_headers_are_refused() {
    let mut gateway = Gateway::new();
    let (sid, callback) = (gateway.subscribe(EVENTS), format!("CALLBACK: <http://{CLIENT}/>"));
    for (method, headers, status) in [
        ("SUBSCRIBE", format!("SID: {sid}\nNT: upnp:event"), 400),
        ("SUBSCRIBE", format!("SID: {sid}\n{callback}"), 400),
        ("UNSUBSCRIBE", format!("SID: {sid}\n{callback}"), 400),
        ("SUBSCRIBE", callback.clone(), 412),
        ("SUBSCRIBE", format!("NT: upnp:other\n{callback}"), 412),
        ("SUBSCRIBE", "NT: upnp:event".into(), 412),
        ("SUBSCRIBE", "SID:".into(), 412),
        ("UNSUBSCRIBE", "SID: uuid:nonsense".into(), 412),
        ("UNSUBSCRIBE", "Accept: */*".into(), 412),
        ("GET", format!("SID: {sid}"), 405),
    ] {
        assert_eq!(gateway.gena(method, EVENTS, &headers).status(), status, "{method} {headers}");
    }
}

#[test]
fn every_callback_must_be_http_to_the_subscribers_own_address() {
    let own = format!("<http://{CLIENT}:4000/>");
    for (callback, status) in [
        (format!("<http://{CLIENT}>"), 200),
        (format!("{own} {own}{own}{own}"), 200),
        (own.repeat(5), 412),
        (format!("<http://{NEIGHBOUR}:4000/>"), 412),
        (format!("{own}<http://{NEIGHBOUR}:4000/>"), 412),
        (format!("<http://{LOCAL}/>"), 412),
        (format!("<http://{CLIENT}@{NEIGHBOUR}/>"), 412),
        ("<http://client.example/>".into(), 412),
        (format!("<https://{CLIENT}/>"), 412),
        (format!("<http://{CLIENT}:0/>"), 412),
        (format!("<http://{CLIENT}:65616/>"), 412),
        (format!("<http://{CLIENT}/a b>"), 412),
        (format!("<http://{CLIENT}/{}>", "a".repeat(1024)), 412),
        (format!("http://{CLIENT}/"), 412),
        ("<>".into(), 412),
    ] {
        let response =
            Gateway::new().gena("SUBSCRIBE", EVENTS, &format!("NT: upnp:event\nCALLBACK: {callback}"));
        assert_eq!(response.status(), status, "{callback}");
    }
}

#[test]
fn an_event_goes_to_the_path_and_query_of_its_callback() {
    for (given, sent) in [("", "/"), ("/in?a=b", "/in?a=b"), ("?a=b", "/?a=b")] {
        let mut gateway = Gateway::new();
        let response =
            gateway.gena("SUBSCRIBE", EVENTS, &format!("NT: upnp:event\nCALLBACK: <http://{CLIENT}{given}>"));
        let sid = Sid(response.headers()["sid"].to_str().unwrap()[5..].parse().unwrap());
        let event = gateway.event(sid, 0).unwrap();
        let message = event.message(&event.callbacks[0]);
        assert!(
            message.starts_with(&format!("NOTIFY {sent} HTTP/1.1\r\nHOST: {CLIENT}:80\r\n")),
            "{message}"
        );
    }
}

#[test]
fn a_host_past_its_bound_loses_its_stalest_subscription() {
    let mut gateway = Gateway::new();
    let sids = [(); MAX_PER_HOST].map(|()| gateway.subscribe(EVENTS));
    gateway.renew(sids[0]);
    gateway.subscribe(EVENTS);
    assert_eq!(
        Vec::from_iter(sids.into_iter().filter(|&sid| !gateway.subscriptions.contains(sid))),
        [sids[1]]
    );
}

#[test]
fn a_full_publisher_takes_from_the_greediest_host_and_then_refuses() {
    let mut gateway = Gateway::new();
    let greedy = [(); 2].map(|()| gateway.subscribe(EVENTS));
    let statuses: Vec<_> = (0..MAX_IN_ALL as u32)
        .map(|n| {
            gateway.peer = Ipv4Addr::from_bits(0x0a00_0001 + n).into();
            gateway.try_subscribe(EVENTS, "").status().as_u16()
        })
        .collect();
    assert_eq!(statuses, [vec![200; MAX_IN_ALL - 1], vec![503]].concat());
    assert_eq!(greedy.map(|sid| gateway.subscriptions.contains(sid)), [false, true]);
}
