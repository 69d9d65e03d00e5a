//! Runs the commands of a `--nat` file in a lab.

use std::env;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use gateway::lab::{
    AFTR, B4, CLIENT, CLIENT6, HOME_WAN, Lab, Namespace, PUBLIC, Pinned, REMOTE, Script, peer_program,
};
use ipnet::IpNet;

use crate::addressing::PREFIX;
use crate::frames::{Flow, Protocol, Step};
use crate::layout::Layout;
use crate::load::Sender;
use crate::machine;
use crate::nat_file::NatFile;
use crate::rig::Rig;

const LOG: &str = "/run/contender.log";
/// No flow of the load goes to this port, so a probe leaves no session in its way.
const PROBED: SocketAddrV4 = SocketAddrV4::new(REMOTE, 7);
const BETWEEN_PROBES: Duration = Duration::from_millis(50);
/// What a daemon in the background is given to translate, once `start` has ended and unless `timeout` is less.
const AFTER_EXIT: Duration = Duration::from_secs(10);
/// What `start` is given to finish, once the NAT translates.
const AFTER_TRANSLATION: Duration = Duration::from_millis(250);

/// Runs `start` in each of the layout's gateways, and waits until what `sender` sends arrives translated.
pub fn start(rig: &Rig, nat: &NatFile, lab: &Lab, layout: Layout, sender: &Sender) -> Result<Vec<Script>> {
    let listener = lab.host("remote").udp(PROBED)?;
    listener.set_read_timeout(Some(BETWEEN_PROBES))?;
    let pool = nat.pool.unwrap_or(PUBLIC.into());
    if pool != PUBLIC.into() {
        lab.host("remote").add_route(&pool.to_string(), PUBLIC)?;
    }
    let run = |&name: &&str| {
        let external = if (layout, name) == (Layout::Cascade, "home") { HOME_WAN } else { PUBLIC };
        run(rig, lab.host(name), &nat.start, external)
    };
    let mut scripts = layout.gateways().iter().map(run).collect::<Result<Vec<_>>>()?;
    let (begun, mut limit, mut seen) = (Instant::now(), nat.timeout, None);
    // A NAT remembers what it did with a flow before it was ready, so each probe is a new one.
    for port in 20_000.. {
        let flow = Flow { protocol: Protocol::Udp, near: SocketAddrV4::new(CLIENT, port), remote: PROBED };
        sender.send(&[sender.frame(flow, Step::Open)?])?;
        seen = listener.recv_from(&mut [0; 64]).ok().map(|(_, source)| source).or(seen);
        let is_ready = seen.is_some_and(|source| IpNet::from(pool).contains(&source.ip()));
        let mut stays = false;
        for script in &mut scripts {
            stays |= script.exit_status(if is_ready { AFTER_TRANSLATION } else { BETWEEN_PROBES })?.is_none();
            script.check().context("`start` failed")?;
        }
        if is_ready {
            break;
        } else if !stays {
            limit = limit.min(begun.elapsed() + AFTER_EXIT);
            std::thread::sleep(BETWEEN_PROBES);
        }
        if begun.elapsed() > limit {
            let fate =
                seen.map_or("no packet arrived".into(), |it| format!("packets arrived from {}", it.ip()));
            let state = if stays { "was still running, and is ended" } else { "had ended" };
            bail!(
                "it does not translate to {pool}: in {} s {fate}; `start` {state}{}",
                limit.as_secs(),
                scripts[0].last_words()
            );
        }
    }
    Ok(scripts)
}

/// Runs a command on the gateway's core, at the priority that the kernel's own NATs have over the sender.
pub fn run(rig: &Rig, host: &Namespace, text: &str, external: Ipv4Addr) -> Result<Script> {
    let peers = [("tayga", "tayga"), ("miniupnpd-nftables", "miniupnpd")];
    let programs = peers.iter().flat_map(|(package, name)| peer_program(package, name));
    let folders = programs.filter_map(|it| Some(it.parent()?.to_owned()));
    let path = env::var_os("PATH").unwrap_or_default();
    let path = env::join_paths(env::split_paths(&path).chain(folders).chain(["/usr/sbin".into()]))?;
    let _pinned = Pinned::to(machine::quiet_core()?)?;
    Script::start(host, &env::current_exe()?, "exec nice -n-20 sh -c \"$COMMAND\"", LOG, |command| {
        command.env("COMMAND", text).env("PATH", path).env("PORTGATE", &rig.portgate);
        command.envs([("LAN", "lan"), ("WAN", "wan")]).env("EXTERNAL", external.to_string());
        command.env("PREFIX", PREFIX.to_string()).env("CLIENT6", CLIENT6.to_string());
        command.env("AFTR", AFTR.to_string()).env("B4", B4.to_string());
    })
}
