//! A gateway in namespaces of its own, whose programs a test runs one packet at a time.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::{Duration, Instant};

use aya::programs::{Program, TestRun, TestRunOptions};

use super::packets::{ACK, GATEWAY_MAC, Kind, Packet, SYN, SYN_ACK};
use crate::config::Config;
use crate::datapath::programs::{Hook, XDP_ROUTINE};
use crate::datapath::{Datapath, PacketPath};
use crate::host::{self, Network};
use crate::lab::{Namespace, Offload};

pub const EXTERNAL: Ipv4Addr = Ipv4Addr::new(203, 0, 113, 1);
pub const HOST: SocketAddrV4 = lan(10, 40_000);
pub const PEER: SocketAddrV4 = remote(7, 443);
/// The address of every neighbour.
const NEIGHBOUR_MAC: &str = "02:00:00:00:00:77";

pub const fn lan(host: u8, port: u16) -> SocketAddrV4 {
    SocketAddrV4::new(Ipv4Addr::new(192, 168, 1, host), port)
}

pub const fn remote(host: u8, port: u16) -> SocketAddrV4 {
    SocketAddrV4::new(Ipv4Addr::new(198, 51, 100, host), port)
}

pub const fn external(port: u16) -> SocketAddrV4 {
    SocketAddrV4::new(EXTERNAL, port)
}

const TC_ACT_SHOT: u32 = 2;
const TC_ACT_REDIRECT: u32 = 7;
const TC_ACT_UNSPEC: u32 = u32::MAX;
const XDP_PASS: u32 = 2;
const XDP_REDIRECT: u32 = 4;

/// What became of a packet.
#[derive(Clone, Debug, PartialEq)]
pub enum Fate {
    /// Translated, and redirected by a fast path.
    Fast(Packet),
    /// Translated by the slow path.
    Tc(Packet),
    /// Left to the kernel as it was.
    Untouched,
    Dropped(String),
}

impl Fate {
    #[track_caller]
    pub fn translated(self) -> Packet {
        match self {
            Self::Fast(packet) | Self::Tc(packet) => packet,
            other => panic!("not translated: {other:?}"),
        }
    }

    pub fn is_fast(&self) -> bool {
        matches!(self, Self::Fast(_))
    }
}

pub fn dropped(reason: &str) -> Fate {
    Fate::Dropped(reason.into())
}

/// The interface by which a frame comes in.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Entry {
    Lan,
    Wan,
}

impl Entry {
    fn index(self) -> u32 {
        nix::net::if_::if_nametoindex(if self == Self::Lan { "lan" } else { "wan" }).unwrap()
    }
}

/// One run of one program.
pub struct Run {
    pub action: u32,
    pub frame: Vec<u8>,
    pub mark: u32,
}

impl Run {
    #[track_caller]
    fn redirected(self, sent: &[u8], (redirect, pass): (u32, u32)) -> Option<Vec<u8>> {
        if self.action == redirect {
            return Some(self.frame);
        }
        assert_eq!((self.action, &self.frame[..]), (pass, sent));
        None
    }
}

/// The calling thread's new home: `wan` and `lan` are veths whose peers take XDP redirects.
pub struct Site {
    pub gateway: Namespace,
    pub outside: Namespace,
}

impl Site {
    pub fn enter() -> Self {
        let site = Self { gateway: Namespace::new().unwrap(), outside: Namespace::new().unwrap() };
        site.gateway.sysctl("net/ipv4/ip_forward", "1").unwrap();
        site.gateway.hide_kernel_btf().unwrap();
        site.add_wan();
        site.add_link("lan", "192.168.1.1/24", &["192.168.1.10", "192.168.1.11", "192.168.1.12"]);
        site.gateway.enter().unwrap();
        site
    }

    pub fn add_wan(&self) {
        self.add_link("wan", "203.0.113.1/24", &["203.0.113.254"]);
        self.ip("route add default via 203.0.113.254");
    }

    fn add_link(&self, name: &str, address: &str, neighbours: &[&str]) {
        self.gateway.add_veth(name, &self.outside, name).unwrap();
        self.ip(&format!(
            "link set {name} up address {}",
            GATEWAY_MAC.map(|it| format!("{it:02x}")).join(":")
        ));
        self.outside.set_up(name).unwrap();
        self.outside.set_offload(name, Offload::Gro, true).unwrap();
        self.gateway.add_address(name, address).unwrap();
        for neighbour in neighbours {
            self.ip(&format!("neighbour add {neighbour} lladdr {NEIGHBOUR_MAC} dev {name}"));
        }
    }

    pub fn ip(&self, arguments: &str) -> String {
        self.gateway.output("ip", &arguments.split(' ').collect::<Vec<_>>()).unwrap()
    }

    pub fn network(&self) -> Network {
        read_network()
    }
}

/// Reads the network of the calling thread's namespace.
pub fn read_network() -> Network {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(host::read()).unwrap()
}

pub fn move_clock_on(datapath: &mut Datapath, seconds: u64) {
    let ticks = datapath.clock.ticks(Duration::from_secs(seconds));
    datapath.settings.clock_origin = datapath.settings.clock_origin.wrapping_sub(ticks);
    datapath.publish().unwrap();
}

/// One whole pass.
pub fn sweep(datapath: &mut Datapath) {
    let now = Instant::now();
    while datapath.sweep(now) < Duration::from_secs(1) {}
}

pub fn config() -> Config {
    Config::new("wan", &["lan"])
}

pub struct Rig {
    pub site: Site,
    pub datapath: Datapath,
    /// The first path that packets meet. The slower ones stand behind it.
    pub path: PacketPath,
}

pub const PATHS: [PacketPath; 3] = [PacketPath::Tc, PacketPath::TcFast, PacketPath::Xdp];

pub fn on_every_path(config: &Config, test: impl Fn(&mut Rig)) {
    for path in PATHS {
        eprintln!("on the path {path}");
        test(&mut Rig { path, ..Rig::new(config) });
    }
}

impl Rig {
    pub fn new(config: &Config) -> Self {
        let site = Site::enter();
        let datapath = Datapath::open(config, &site.network()).unwrap();
        Self { site, datapath, path: PacketPath::Xdp }
    }

    /// Takes the data path over, as a restart does.
    pub fn reopen(&mut self, config: &Config) -> anyhow::Result<()> {
        self.datapath = Datapath::open(config, &self.site.network())?;
        Ok(())
    }

    pub fn follow(&mut self) {
        self.datapath.follow(&self.site.network()).unwrap();
    }

    /// Moves the data path's clock on.
    pub fn wait(&mut self, seconds: u64) {
        move_clock_on(&mut self.datapath, seconds);
    }

    /// Stops the data path's clock at this time since its start, so that real time plays no part.
    pub fn stop_clock_at(&mut self, time: Duration) {
        // No count of jiffies survives this shift, which leaves only the origin.
        self.datapath.settings.clock_shift = 63;
        self.datapath.settings.clock_origin = self.datapath.clock.ticks(time).wrapping_neg();
        self.datapath.publish().unwrap();
    }

    pub fn sweep(&mut self) {
        sweep(&mut self.datapath);
    }

    pub fn sessions(&self) -> u64 {
        self.datapath.report().unwrap().sessions
    }

    pub fn has_fast_path(&self) -> bool {
        self.path != PacketPath::Tc
    }

    /// Runs one program of the slow path on a frame that came in by the hook's side, with this mark.
    pub fn run(&self, hook: Hook, frame: &[u8], mark: u32) -> Run {
        let (entry, interface) = match hook {
            Hook::LanIngress => (Entry::Lan, Entry::Lan),
            Hook::WanEgress => (Entry::Lan, Entry::Wan),
            Hook::LanEgress => (Entry::Wan, Entry::Lan),
            _ => (Entry::Wan, Entry::Wan),
        };
        self.run_classifier(hook, (entry, interface), frame, mark)
    }

    fn run_classifier(&self, hook: Hook, (entry, interface): (Entry, Entry), frame: &[u8], mark: u32) -> Run {
        self.run_program(
            hook.program(),
            &[0, 0, mark, 0, 0, 0, 0, 0, 0, entry.index(), interface.index()],
            frame,
        )
    }

    /// `context` has the first words of `struct xdp_md` or of `struct __sk_buff`.
    fn run_program(&self, name: &str, context: &[u32], frame: &[u8]) -> Run {
        let context: Vec<u8> = context.iter().copied().flat_map(u32::to_ne_bytes).collect();
        let (mut output, mut context_out) = (vec![0; frame.len() + 128], [0; 256]);
        let options = TestRunOptions {
            data_in: Some(frame),
            data_out: Some(&mut output),
            ctx_in: Some(&context),
            ctx_out: Some(&mut context_out),
            ..TestRunOptions::default()
        };
        let result = match self.datapath.programs.get(name) {
            Program::Xdp(program) => program.test_run(options),
            Program::SchedClassifier(program) => program.test_run(options),
            other => panic!("{other:?} is at no hook"),
        };
        let mark = u32::from_ne_bytes(context_out[8..12].try_into().unwrap());
        let result = result.unwrap();
        output.truncate(result.data_size_out as usize);
        Run { action: result.return_value, frame: output, mark }
    }

    /// Runs a TC program, and names the reason if it drops the frame.
    pub fn run_tc(&self, hook: Hook, frame: &[u8]) -> Result<Run, String> {
        let before = self.datapath.report().unwrap().drops;
        let run = self.run(hook, frame, 0);
        let mut counted = self.datapath.report().unwrap().drops;
        counted.retain(|reason, count| before.get(reason) != Some(count));
        assert_eq!(counted.len(), usize::from(run.action == TC_ACT_SHOT), "a drop has one reason");
        counted.into_keys().next().map_or(Ok(run), Err)
    }

    /// The frame that XDP redirects. What it passes up must be untouched.
    #[track_caller]
    pub fn run_xdp(&self, entry: Entry, frame: &[u8]) -> Option<Vec<u8>> {
        self.run_program(XDP_ROUTINE, &[0, frame.len() as u32, 0, entry.index()], frame)
            .redirected(frame, (XDP_REDIRECT, XDP_PASS))
    }

    /// The same for the fast path on TC.
    #[track_caller]
    pub fn run_tc_fast(&self, entry: Entry, frame: &[u8]) -> Option<Vec<u8>> {
        self.run_classifier(Hook::Fast, (entry, entry), frame, 0)
            .redirected(frame, (TC_ACT_REDIRECT, TC_ACT_UNSPEC))
    }

    /// The same for whichever of the rig's fast paths takes the frame.
    #[track_caller]
    pub fn run_fast(&self, entry: Entry, frame: &[u8]) -> Option<Vec<u8>> {
        let by_xdp = if self.path == PacketPath::Xdp { self.run_xdp(entry, frame) } else { None };
        if by_xdp.is_none() && self.has_fast_path() { self.run_tc_fast(entry, frame) } else { by_xdp }
    }

    /// Takes a packet through the hooks that the kernel would, past a firewall that accepts it.
    #[track_caller]
    pub fn carry(&self, packet: &Packet, entry: Entry, tc: Hook) -> Fate {
        let frame = packet.frame();
        if let Some(frame) = self.run_fast(entry, &frame) {
            let forwarded = packet.rewritten(&frame);
            assert_eq!(forwarded.ttl, packet.ttl - 1);
            return Fate::Fast(forwarded);
        }
        let run = match self.run_tc(tc, &frame) {
            Err(reason) => return Fate::Dropped(reason),
            Ok(run) => run,
        };
        let translated = packet.rewritten(&run.frame);
        if tc == Hook::WanIngress {
            assert_eq!(
                run.mark == self.datapath.settings.mark,
                translated.to.ip() != packet.to.ip(),
                "the mark of {packet:?}"
            );
            self.run(Hook::LanEgress, &run.frame, run.mark);
        }
        if translated == *packet { Fate::Untouched } else { Fate::Tc(translated) }
    }

    #[track_caller]
    pub fn send(&self, kind: Kind, from: SocketAddrV4, to: SocketAddrV4) -> Fate {
        self.carry(&kind.between(from, to), Entry::Lan, Hook::WanEgress)
    }

    #[track_caller]
    pub fn receive(&self, kind: Kind, from: SocketAddrV4, to: SocketAddrV4) -> Fate {
        self.carry(&kind.between(from, to), Entry::Wan, Hook::WanIngress)
    }

    /// Makes a TCP connection from inside, and returns its external endpoint.
    #[track_caller]
    pub fn connect(&self, from: SocketAddrV4, to: SocketAddrV4) -> SocketAddrV4 {
        let external = self.send(SYN, from, to).translated().from;
        assert_eq!(self.receive(SYN_ACK, to, external).translated().to, from);
        assert_eq!(self.send(ACK, from, to).translated().from, external);
        external
    }

    /// Makes a UDP flow from inside that does not give way, and returns its external endpoint.
    #[track_caller]
    pub fn confirm(&self, from: SocketAddrV4, to: SocketAddrV4) -> SocketAddrV4 {
        let external = self.send(Kind::Udp, from, to).translated().from;
        assert_eq!(self.receive(Kind::Udp, to, external).translated().to, from);
        assert_eq!(self.send(Kind::Udp, from, to).translated().from, external);
        external
    }

    /// Makes a TCP connection from outside, and returns its internal endpoint.
    #[track_caller]
    pub fn accept(&self, from: SocketAddrV4, to: SocketAddrV4) -> SocketAddrV4 {
        let internal = self.receive(SYN, from, to).translated().to;
        assert_eq!(self.send(SYN_ACK, internal, from).translated().from, to);
        assert_eq!(self.receive(ACK, from, to).translated().to, internal);
        internal
    }
}
