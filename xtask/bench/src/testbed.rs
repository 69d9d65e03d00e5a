//! One contender in a lab of its own: `client` sends through `home` to a sink on `remote`.

use std::net::{SocketAddr, SocketAddrV4, UdpSocket};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use aya::Ebpf;
use gateway::lab::{CLIENT, Lab, PATIENCE, PUBLIC, REMOTE};

use crate::Options;
use crate::contender::Contender;
use crate::load::{Frame, MAX_FLOWS, Sender, shuffled_ports};
use crate::programs::{self, Sink};

const SERVER: SocketAddrV4 = SocketAddrV4::new(REMOTE, 9);
/// The share of the packets that must arrive, and that must take portgate's named hook.
const REQUIRED_SHARE: f64 = 0.99;

pub struct Testbed {
    pub contender: Contender,
    sender: Sender,
    /// One packet of each flow.
    frames: Vec<Frame>,
    sink: Sink,
    _redirect: Option<Ebpf>,
    lab: Lab,
}

/// Packets counted along the path.
#[derive(Clone, Copy, serde::Serialize)]
pub struct Tally {
    pub arrived: u64,
    /// By portgate's own count, those translated in the hook that is being measured.
    pub in_hook: Option<u64>,
}

impl Testbed {
    /// Builds the lab and establishes every flow.
    pub fn new(contender: Contender, options: &Options) -> Result<Self> {
        let lab = contender.topology().start(&options.portgate)?;
        contender.configure(&lab)?;
        let (home, object) = (lab.host("home"), options.programs.as_path());
        let sender = Sender::new(lab.host("client"), "eth0", home.mac("lan")?)?;
        let frames = requests(&sender, &shuffled_ports(options.flows, 1));
        if contender.translates() {
            check_translation(&lab, &sender, frames[0])?;
        }
        let sink = match contender {
            Contender::Drop => Sink::attach(object, home, "lan", CLIENT, REMOTE),
            Contender::Redirect => Sink::attach(object, lab.host("remote"), "eth0", CLIENT, REMOTE),
            _ => Sink::attach(object, lab.host("remote"), "eth0", PUBLIC, REMOTE),
        }?;
        let redirect =
            (contender == Contender::Redirect).then(|| programs::redirect(object, home, "lan", "wan"));
        batch_like_a_nic(&lab)?;
        let testbed = Self { contender, sender, frames, sink, _redirect: redirect.transpose()?, lab };
        if contender.translates() {
            testbed.establish(object, &shuffled_ports(options.flows, 0))?;
        }
        Ok(testbed)
    }

    /// Sends one packet of each flow, and returns the nanoseconds for each packet that arrived.
    pub fn round(&self) -> Result<f64> {
        let (arrived, elapsed) = deliver(&self.sender, &self.frames, &self.sink)?;
        ensure!(arrived > 0, "no packet arrived");
        Ok(elapsed.as_nanos() as f64 / arrived as f64)
    }

    pub fn tally(&self) -> Result<Tally> {
        let in_hook =
            self.contender.hook().map(|hook| self.lab.gateway("home").count(&format!("/packets/{hook}")));
        Ok(Tally { arrived: self.sink.arrived()?, in_hook: in_hook.transpose()? })
    }

    /// What was counted since `before`. Fails unless the `sent` packets went the way that they should.
    pub fn verify(&self, before: Tally, sent: u64) -> Result<Tally> {
        let (now, strays) = (self.tally()?, self.sink.strays()?);
        let arrived = now.arrived - before.arrived;
        let in_hook = now.in_hook.zip(before.in_hook).map(|(now, before)| now - before);
        let enough = |count| count as f64 >= sent as f64 * REQUIRED_SHARE;
        ensure!(strays == 0, "{strays} packets arrived with the wrong addresses");
        ensure!(enough(arrived), "only {arrived} of {sent} packets arrived");
        if let Some(count) = in_hook {
            ensure!(enough(count), "only {count} of {sent} packets were translated in that hook");
        }
        Ok(Tally { arrived, in_hook })
    }

    /// Opens each flow and answers it, which proves that the NAT holds them all at once.
    fn establish(&self, object: &Path, ports: &[u16]) -> Result<()> {
        let flows = ports.len() as u64;
        let (opened, _) = deliver(&self.sender, &requests(&self.sender, ports), &self.sink)?;
        ensure!(opened == flows, "only {opened} of {flows} flows opened");
        let server = Sender::new(self.lab.host("remote"), "eth0", self.lab.host("home").mac("wan")?)?;
        // A NAT may give a flow any port, so a reply goes to each. Only the flows' own come through.
        let reply = |port| server.frame(SERVER, SocketAddrV4::new(PUBLIC, port));
        let replies: Vec<_> = shuffled_ports(MAX_FLOWS, 0).into_iter().map(reply).collect();
        let sink = Sink::attach(object, self.lab.host("client"), "eth0", REMOTE, CLIENT)?;
        let (answered, _) = deliver(&server, &replies, &sink)?;
        ensure!(answered == flows, "{answered} replies came through for {flows} flows");
        Ok(())
    }
}

fn requests(sender: &Sender, ports: &[u16]) -> Vec<Frame> {
    ports.iter().map(|&port| sender.frame(SocketAddrV4::new(CLIENT, port), SERVER)).collect()
}

/// How many of the frames arrived, and how long it took until the last of them did.
fn deliver(sender: &Sender, frames: &[Frame], sink: &Sink) -> Result<(u64, Duration)> {
    let (before, start) = (sink.arrived()?, Instant::now());
    sender.send(frames)?;
    let (after, end) = sink.wait_for(before + frames.len() as u64)?;
    Ok((after - before, end - start))
}

/// The sink reads only addresses, so a real socket first has the kernel check the checksums: of a
/// flow's first packet, and of those that take the fast path.
fn check_translation(lab: &Lab, sender: &Sender, frame: Frame) -> Result<()> {
    let server = lab.host("remote").run(|| UdpSocket::bind(SERVER))?;
    server.set_read_timeout(Some(PATIENCE))?;
    for _ in 0..4 {
        sender.send(&[frame])?;
        let (_, from) =
            server.recv_from(&mut [0; size_of::<Frame>()]).context("no valid packet came through")?;
        ensure!(matches!(from, SocketAddr::V4(from) if *from.ip() == PUBLIC), "a packet came from {from}");
    }
    Ok(())
}

/// Left alone, a veth polls once for each packet. A NIC's interrupts are moderated, so that each
/// poll finds a batch.
fn batch_like_a_nic(lab: &Lab) -> Result<()> {
    lab.host("home").write("/sys/class/net/lan/napi_defer_hard_irqs", "100")?;
    lab.host("home").write("/sys/class/net/lan/gro_flush_timeout", "60000")
}
