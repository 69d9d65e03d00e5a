//! Which path each interface has, and whether that path does any good.

use super::hooks::CHECK;
use super::{Finding, Level};
use crate::config::{Config, DatapathMode};
use crate::datapath::{Interface, PacketPath, TranslatingHook};

pub fn judge(interface: &Interface, config: Option<&Config>) -> Finding {
    // This is the path that the configuration names, if it is not XDP.
    let chosen = config.and_then(|config| match config.datapath.mode {
        DatapathMode::TcFast => Some(PacketPath::TcFast),
        DatapathMode::Tc => Some(PacketPath::Tc),
        _ => (!config.changes_packets() && !config.firewall6.enabled).then_some(PacketPath::Tc),
    });
    let Interface { name, path, .. } = interface;
    let uses = match (interface.hook, path) {
        (TranslatingHook::Xdp, _) => "XDP",
        (_, PacketPath::TcFast) => "TC's fast path",
        _ => "TC",
    };
    if let Some(obstruction) = &interface.obstruction {
        return CHECK
            .fault(format!("{name} has lost its programs: {}", obstruction.cause), &obstruction.remedy);
    } else if interface.carries_nothing {
        return CHECK
            .warning(format!("{name} uses {uses}, which has lately carried nothing"), why_idle(interface));
    }
    match &interface.reason {
        None => CHECK.ok(format!("{name} uses {uses}")),
        Some(_) if chosen == Some(*path) => CHECK.ok(format!("{name} uses {uses}, as configured")),
        Some(reason) => {
            let but = if *path == PacketPath::TcFast {
                "established flows take TC's fast path"
            } else {
                "every path translates alike"
            };
            CHECK.at(
                Level::Note,
                format!("{name} uses TC: {reason}"),
                format!("nothing, unless you need more speed: {but}"),
            )
        }
    }
}

fn why_idle(interface: &Interface) -> &'static str {
    if interface.path == PacketPath::Xdp && interface.packets.tc_fast > 0 {
        "set datapath.mode to \"tc-fast\" if that lasts: XDP passes up what senders on this machine leave unfinished, \
         and what is for a port that takes no redirects"
    } else {
        "see whether the firewall marks or rewrites every flow, or a route wraps it: such flows \
         stay on the slow path, as do fragments and flows of one packet"
    }
}
