//! The HTTP routes of the status page and of UPnP, and the metrics.

use std::net::SocketAddr;

use gateway::lab::{HOME_LAN, Namespace};

use super::recording::{Facts, assert_kept};
use super::scene::{Plan, Scene};
use crate::admin::{LOCAL, request};

const PAGES: &[&str] =
    &["/", "/page.css", "/page.js", "/icon.svg", "/status.json", "/mappings.json", "/metrics"];

#[test]
fn every_route_and_metric_stays() {
    assert_kept("http.txt", |program, facts| {
        let scene = Scene::start(Plan::Ipv6, program, "tc");
        // A series of refusals appears with the first of them.
        scene.pcp("map tcp 22");
        let admin = Site { name: "admin", host: scene.home().host(), server: LOCAL.into() };
        for path in PAGES {
            admin.observe("GET", path, facts);
            admin.observe("HEAD", path, facts);
        }
        for path in ["/status.json", "/mappings.json?search=game", "/mappings.json?search=8200"] {
            let mut body: serde_json::Value =
                serde_json::from_str(&admin.observe("GET", path, facts)).unwrap();
            // The tests of `status --json` hold these, which depend on timing.
            body.as_object_mut().unwrap().retain(|name, _| name != "drops");
            facts.add_json(&format!("admin {path} "), &body);
        }
        observe_metrics(&admin.observe("GET", "/metrics", facts), facts);
        observe_upnp(
            &Site { name: "upnp", host: scene.lab.host("client"), server: (HOME_LAN, 5000).into() },
            facts,
        );
    });
}

struct Site<'a> {
    name: &'a str,
    host: &'a Namespace,
    server: SocketAddr,
}

impl Site<'_> {
    /// Notes the status and the content type of the response, and returns its body.
    fn observe(&self, method: &str, path: &str, facts: &mut Facts) -> String {
        let response = request(self.host, self.server, &format!("{method} {path}"), &self.server.to_string());
        let (head, body) = response.split_once("\r\n\r\n").unwrap();
        let (status, head) = (head.split(' ').nth(1).unwrap(), head.to_lowercase());
        let content_type =
            head.lines().find_map(|line| line.strip_prefix("content-type: ")).unwrap_or("no type");
        facts.add(format!("{} {method} {path}: {status}, {content_type}", self.name));
        body.into()
    }
}

/// Control points keep the URLs of a description, so each must stay what it is, and stay served.
fn observe_upnp(site: &Site, facts: &mut Facts) {
    let description = site.observe("GET", "/igd.xml", facts);
    for (element, method) in [("SCPDURL", "GET"), ("controlURL", "POST"), ("eventSubURL", "SUBSCRIBE")] {
        for rest in description.split(&format!("<{element}>")).skip(1) {
            site.observe(method, rest.split('<').next().unwrap(), facts);
        }
    }
}

fn observe_metrics(text: &str, facts: &mut Facts) {
    for line in text.lines() {
        if let Some(name_and_type) = line.strip_prefix("# TYPE ") {
            facts.add(format!("metric {name_and_type}"));
        } else if let Some((series, _value)) = line.rsplit_once(' ').filter(|_| !line.starts_with('#')) {
            // The version is the one label whose value is meant to change.
            facts.add(format!("series {}", series.split_inclusive("version=").next().unwrap()));
        }
    }
}
