//! Decides where XDP can carry packets without losing any.

use crate::config::DatapathMode;
use crate::host::Link;

/// Why XDP should not be attached to `link`, whose packets leave by one of `exits`.
pub fn objection(mode: DatapathMode, link: &Link, exits: &[&Link]) -> Option<String> {
    let name = &link.name;
    match (mode, link.xdp) {
        (DatapathMode::Tc, _) => Some("datapath.mode is \"tc\"".into()),
        _ if link.mac.is_none() => Some(format!("{name} has no Ethernet header")),
        (DatapathMode::Xdp, _) => None,
        _ if link.ingress_qdisc => Some(format!("XDP would bypass the ingress qdisc of {name}")),
        (_, None) => Some("this kernel does not say which devices support XDP (Linux 6.3 does)".into()),
        (_, Some(features)) if !features.redirects => Some(format!("the driver of {name} has no native XDP")),
        // XDP that only passes packets up costs speed: a veth's peer loses its segmentation offload.
        _ if exits.iter().any(|exit| may_become_target(exit)) => None,
        _ => Some(
            exits.iter().find_map(|exit| obstacle(mode, exit)).unwrap_or("no interface to forward to".into()),
        ),
    }
}

/// Why XDP should not redirect packets into `link`.
pub fn obstacle(mode: DatapathMode, link: &Link) -> Option<String> {
    let name = &link.name;
    let insists = mode == DatapathMode::Xdp;
    if link.mac.is_none() {
        Some(format!("{name} has no Ethernet header"))
    } else if !link.xdp.map_or(insists, |features| features.takes_redirects) {
        let hint =
            if link.kind.as_deref() == Some("veth") { ": its peer has neither GRO nor XDP" } else { "" };
        Some(format!("{name} does not take XDP redirects{hint}"))
    } else {
        link.shaper.as_ref().filter(|_| !insists).map(|shaper| format!("XDP would bypass {shaper} on {name}"))
    }
}

/// Many hardware drivers take redirects only once they run an XDP program themselves.
fn may_become_target(link: &Link) -> bool {
    let native_hardware = link.kind.is_none() && link.xdp.is_some_and(|features| features.redirects);
    obstacle(DatapathMode::Auto, link).is_none() || (native_hardware && link.shaper.is_none())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::host::XdpFeatures;

    #[test]
    fn auto_attaches_only_where_a_redirect_arrives() {
        let link = |kind: Option<&str>, redirects, takes_redirects| Link {
            name: "eth".into(),
            mac: Some([2; 6]),
            kind: kind.map(String::from),
            xdp: Some(XdpFeatures { redirects, takes_redirects }),
            ..Link::default()
        };
        let ready = link(Some("veth"), true, true);
        for (case, entry, exit, expected) in [
            ("both ready", &ready, &ready, None),
            ("hardware before its own program", &ready, &link(None, true, false), None),
            ("plain veth", &ready, &link(Some("veth"), true, false), Some("neither GRO nor XDP")),
            ("Wi-Fi exit", &ready, &link(None, false, false), Some("does not take")),
            ("bridge", &link(Some("bridge"), false, false), &ready, Some("no native XDP")),
            ("shaper", &ready, &Link { shaper: Some("htb".into()), ..ready.clone() }, Some("bypass htb")),
            ("PPP exit", &ready, &Link { mac: None, ..ready.clone() }, Some("no Ethernet header")),
            ("old kernel", &Link { xdp: None, ..ready.clone() }, &ready, Some("6.3")),
        ] {
            match (objection(DatapathMode::Auto, entry, &[exit]), expected) {
                (Some(reason), Some(part)) => assert!(reason.contains(part), "{case}: {reason}"),
                (reason, expected) => assert_eq!(reason.as_deref(), expected, "{case}"),
            }
        }
    }
}
