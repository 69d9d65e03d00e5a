use std::time::Duration;

use super::*;

const TIMERS: [&str; 3] = ["AutoDisconnectTime", "IdleDisconnectTime", "WarnDisconnectDelay"];

fn administered(timers: [u32; 3]) -> Gateway {
    let mut gateway = Gateway { administrator: true, ..Gateway::new() };
    for (timer, seconds) in TIMERS.into_iter().zip(timers) {
        gateway.set(V2, timer, &seconds.to_string()).unwrap();
    }
    gateway
}

impl Gateway {
    fn set(&mut self, urn: &str, variable: &str, value: &str) -> Result<(), u16> {
        self.call(urn, &format!("Set{variable}"), &[(&format!("New{variable}"), value)]).map(drop)
    }

    fn order(&mut self, action: &str) -> Result<(), u16> {
        self.call(V2, action, &[]).map(drop)
    }

    fn status(&mut self) -> String {
        let status = self.call(V2, "GetStatusInfo", &[]).unwrap();
        ["NewConnectionStatus", "NewLastConnectionError", "NewUptime"].map(|name| status.get(name)).join(" ")
    }

    /// Lets time pass, wakes the connection only when it asks, and returns its status.
    fn after(&mut self, seconds: u64, packets: u64) -> String {
        let end = self.bench.now + Duration::from_secs(seconds);
        while let Some(at) = self.connection.next_deadline(self.bench.now).filter(|&at| at <= end) {
            self.bench.advance(at.saturating_duration_since(self.bench.now));
            self.connection.advance(Some(packets), self.bench.now);
        }
        self.bench.advance(end - self.bench.now);
        self.status()
    }

    fn plug(&mut self, link: Option<&Link>) {
        self.connection.observe(link, None, self.bench.now);
    }
}

#[test]
fn the_status_follows_the_wan_link() {
    let mut gateway = Gateway::new();
    let up = wan();
    for (link, expected) in [
        (Some(up.clone()), "Connected ERROR_NONE 5 Up 203.0.113.1"),
        (Some(up.clone()), "Connected ERROR_NONE 10 Up 203.0.113.1"),
        (Some(Link { up: false, ..up.clone() }), "Disconnected ERROR_NO_CARRIER 0 Down "),
        (Some(Link { addresses: vec![], ..up.clone() }), "Disconnected ERROR_IP_CONFIGURATION 0 Up "),
        (None, "Disconnected ERROR_NO_CARRIER 0 Down "),
        (Some(up), "Connected ERROR_NONE 5 Up 203.0.113.1"),
    ] {
        gateway.connection.observe(link.as_ref(), None, gateway.bench.now);
        gateway.bench.advance(Duration::from_secs(5));
        let status = gateway.call(V2, "GetStatusInfo", &[]).unwrap();
        let link = gateway.call(COMMON, "GetCommonLinkProperties", &[]).unwrap();
        let address = gateway.call(V2, "GetExternalIPAddress", &[]).unwrap();
        let [state, error, uptime] =
            ["NewConnectionStatus", "NewLastConnectionError", "NewUptime"].map(|name| status.get(name));
        assert_eq!(
            [state, error, uptime, link.get("NewPhysicalLinkStatus"), address.get("NewExternalIPAddress")]
                .join(" "),
            expected
        );
    }
}

#[test]
fn the_bit_rates_are_the_speed_of_the_link_as_far_as_ui4_goes() {
    let mut gateway = Gateway::new();
    for (up, megabits, rate) in [
        (true, Some(100), "100000000"),
        (true, Some(10_000), "4294967295"),
        (true, None, "0"),
        (false, Some(100), "0"),
    ] {
        gateway.connection.observe(Some(&Link { up, ..wan() }), megabits, gateway.bench.now);
        let link = gateway.call(COMMON, "GetCommonLinkProperties", &[]).unwrap();
        assert_eq!(
            [link.get("NewLayer1UpstreamMaxBitRate"), link.get("NewLayer1DownstreamMaxBitRate")],
            [rate; 2]
        );
    }
}

#[test]
fn the_gateway_routes_with_nat_and_without_rsip() {
    let mut gateway = Gateway::new();
    let types = gateway.call(V2, "GetConnectionTypeInfo", &[]).unwrap();
    assert_eq!([types.get("NewConnectionType"), types.get("NewPossibleConnectionTypes")], ["IP_Routed"; 2]);
    let nat = gateway.call(V2, "GetNATRSIPStatus", &[]).unwrap();
    assert_eq!([nat.get("NewRSIPAvailable"), nat.get("NewNATEnabled")], ["0", "1"]);
}

#[test]
fn only_an_administrator_changes_the_connection() {
    let mut gateway = Gateway::new();
    let before = gateway.connection;
    for urn in [V1, V2] {
        for action in ["RequestConnection", "RequestTermination", "ForceTermination"] {
            assert_eq!(gateway.call(urn, action, &[]), Err(606), "{action}");
        }
        for timer in TIMERS {
            assert_eq!(gateway.set(urn, timer, "5"), Err(606), "{timer}");
        }
        assert_eq!(gateway.set(urn, "ConnectionType", "IP_Routed"), Err(606));
    }
    assert_eq!(gateway.connection, before);
}

#[test]
fn anyone_reads_the_timers_and_bad_values_leave_them_alone() {
    let values = [u32::MAX, 20, 30];
    let mut gateway = administered(values);
    for (timer, seconds) in TIMERS.into_iter().zip(values) {
        for (bad, administrator) in [("4294967296", true), ("-1", true), ("", true), ("soon", false)] {
            gateway.administrator = administrator;
            assert_eq!(gateway.set(V2, timer, bad), Err(402), "{timer} {bad}");
        }
        let outputs = gateway.call(V2, &format!("Get{timer}"), &[]).unwrap();
        assert_eq!(outputs.get(&format!("New{timer}")), seconds.to_string());
    }
    assert_eq!(gateway.after(1, 0), "Connected ERROR_NONE 1");
}

#[test]
fn the_connection_type_can_only_be_set_to_what_it_is_while_disconnected() {
    let mut gateway = administered([0; 3]);
    assert_eq!(gateway.set(V2, "ConnectionType", "PPPoE"), Err(601));
    assert_eq!(gateway.set(V2, "ConnectionType", "IP_Routed"), Err(703));
    gateway.order("ForceTermination").unwrap();
    assert_eq!(gateway.set(V2, "ConnectionType", "IP_Routed"), Ok(()));
    assert_eq!(gateway.set(V2, "ConnectionType", "IP_Bridged"), Err(731));
    assert_eq!(gateway.set(V1, "ConnectionType", "Unconfigured"), Err(501));
}

#[test]
fn a_termination_lasts_until_a_connection_is_requested() {
    for (action, error) in [("RequestTermination", "USER"), ("ForceTermination", "FORCED")] {
        let mut gateway = administered([0; 3]);
        gateway.after(9, 0);
        gateway.order("RequestConnection").unwrap();
        assert_eq!(gateway.status(), "Connected ERROR_NONE 9");
        gateway.order(action).unwrap();
        assert_eq!(gateway.order(action), Err(711));
        assert_eq!(gateway.call(V2, "GetExternalIPAddress", &[]).unwrap().get("NewExternalIPAddress"), "");
        gateway.plug(None);
        assert_eq!(gateway.order("RequestConnection"), Err(704));
        assert_eq!(gateway.status(), "Disconnected ERROR_NO_CARRIER 0");
        gateway.plug(Some(&wan()));
        assert_eq!(gateway.after(1000, 0), format!("Disconnected ERROR_{error}_DISCONNECT 0"));
        assert!(!gateway.connection.forwards());
        gateway.order("RequestConnection").unwrap();
        assert_eq!(gateway.after(3, 0), "Connected ERROR_NONE 3");
        assert!(gateway.connection.forwards());
    }
}

#[test]
fn a_warning_delays_a_requested_termination_and_not_a_forced_one() {
    let mut gateway = administered([0, 0, 10]);
    gateway.order("RequestTermination").unwrap();
    assert_eq!(gateway.after(9, 0), "PendingDisconnect ERROR_NONE 9");
    assert!(gateway.connection.forwards());
    assert_eq!(gateway.order("RequestTermination"), Err(707));
    assert_eq!(gateway.after(1, 0), "Disconnected ERROR_USER_DISCONNECT 0");
    for before in ["RequestConnection", "RequestTermination"] {
        for action in ["RequestConnection", before, "ForceTermination"] {
            gateway.order(action).unwrap();
        }
        assert_eq!(gateway.status(), "Disconnected ERROR_FORCED_DISCONNECT 0");
    }
}

#[test]
fn losing_the_link_does_not_call_a_termination_off() {
    let mut gateway = administered([0, 0, 10]);
    gateway.order("RequestTermination").unwrap();
    gateway.plug(None);
    gateway.plug(Some(&wan()));
    assert_eq!(gateway.status(), "Disconnected ERROR_USER_DISCONNECT 0");
}

#[test]
fn the_auto_timer_runs_from_each_transition_to_connected_whatever_the_traffic() {
    let mut gateway = administered([100, 0, 10]);
    assert_eq!(gateway.after(99, 1), "Connected ERROR_NONE 99");
    assert_eq!(gateway.after(1, 2), "PendingDisconnect ERROR_NONE 100");
    gateway.order("RequestConnection").unwrap();
    assert_eq!(gateway.after(99, 3), "Connected ERROR_NONE 199");
    assert_eq!(gateway.after(10, 4), "PendingDisconnect ERROR_NONE 209");
    assert_eq!(gateway.after(1, 5), "Disconnected ERROR_FORCED_DISCONNECT 0");
}

#[test]
fn the_idle_timer_runs_from_the_last_packet() {
    let mut gateway = administered([0, 0, 5]);
    assert_eq!(gateway.after(1000, 0), "Connected ERROR_NONE 1000");
    gateway.set(V2, "IdleDisconnectTime", "60").unwrap();
    assert_eq!(gateway.after(59, 0), "Connected ERROR_NONE 1059");
    assert_eq!(gateway.after(60, 7), "Connected ERROR_NONE 1119");
    assert_eq!(gateway.after(1, 7), "PendingDisconnect ERROR_NONE 1120");
    assert_eq!(gateway.after(5, 8), "Disconnected ERROR_IDLE_DISCONNECT 0");
}
