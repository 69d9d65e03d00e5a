//! Feeds any bytes to a parser and to the logic behind it. Each function panics only if it finds a fault.

mod files;
mod import;
mod pcp;
mod provisioning;
mod router;
mod stun;
mod topology;
mod upnp;

pub use files::{bindings, config, dhcp, record, salvage};
pub use import::{miniupnpd_conf, miniupnpd_leases};
pub use pcp::{natpmp, pcp_request, pcp_response};
pub use provisioning::{discovery, s46};
pub use router::{natpmp_response, upnp_response};
pub use stun::stun;
pub use topology::topology;
pub use upnp::{events, soap, ssdp};

/// The kernel's answers about qdiscs, filters, VLANs, nftables and XDP.
pub fn netlink(input: &[u8]) {
    crate::host::parse_every_way(input);
}

/// The start of a captured IP packet.
pub fn packet(input: &[u8]) {
    if let Some(packet) = crate::wire::packet::Packet::read(input) {
        assert_eq!(packet.headers.source.is_ipv4(), packet.headers.destination.is_ipv4());
    }
}

/// Parts an input into messages, so that one can meet the state that another has left.
const SEPARATOR: &[u8] = b"\n==\n";
const MAX_MESSAGES: usize = 12;

fn messages(input: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut rest = Some(input);
    let next = move || {
        let all = rest?;
        let end = all.windows(SEPARATOR.len()).position(|window| window == SEPARATOR);
        rest = end.map(|end| &all[end + SEPARATOR.len()..]);
        Some(&all[..end.unwrap_or(all.len())])
    };
    std::iter::from_fn(next).take(MAX_MESSAGES)
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    /// Makes a test for each target, which replays its folder in `fuzz/seeds`.
    macro_rules! replay {
        ($($target:ident),+) => {$(
            #[test]
            fn $target() {
                replay(stringify!($target), super::$target);
            }
        )+};
    }

    replay!(
        bindings,
        config,
        dhcp,
        discovery,
        events,
        miniupnpd_conf,
        miniupnpd_leases,
        natpmp,
        natpmp_response,
        netlink,
        packet,
        pcp_request,
        pcp_response,
        record,
        s46,
        salvage,
        soap,
        ssdp,
        stun,
        topology,
        upnp_response
    );

    fn replay(name: &str, target: fn(&[u8])) {
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../fuzz/seeds").join(name);
        let seeds: Vec<_> = folder.read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
        assert!(!seeds.is_empty());
        for seed in seeds {
            println!("{}", seed.display());
            target(&std::fs::read(seed).unwrap());
        }
    }
}
