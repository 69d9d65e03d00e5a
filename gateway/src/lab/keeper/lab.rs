//! A lab that was built from a file, with its hosts' commands, and what the keeper does to it.

use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::Duration;

use anyhow::{Context, Result};

use super::{Kept, Status};
use crate::config::{Config, ConfigError};
use crate::lab::commands::Commands;
use crate::lab::layout::{Daemon, Layout};
use crate::lab::{Gateway, Lab, Namespace, TopologyFile, wait_within};

/// How long a gateway behind another is given to learn its public address. The other may not tell it.
const LEARNING_TIME: Duration = Duration::from_secs(3);

pub struct KeptLab {
    /// In the order of the topology's hosts.
    commands: Vec<Commands>,
    pub lab: Lab,
    file: TopologyFile,
    program: PathBuf,
}

impl KeptLab {
    /// Builds the lab, runs the `setup` commands, starts the gateways, and begins the `start` commands.
    pub fn start(file: TopologyFile, program: &Path) -> Result<Self> {
        let mut topology = file.parse()?;
        topology.is_switched = true;
        let (lab, hosts) = (topology.build(program)?, &topology.hosts);
        let commands = lab.workers().map(hosts, |plan| {
            Ok((plan, Mutex::new(Commands::set_up(plan, lab.host(&plan.name), program)?)))
        })?;
        // The daemons start sooner without the kernel's BTF, and a user's tracing tools need it.
        lab.workers().each(lab.gateways(), |gateway| gateway.host().hide_kernel_btf())?;
        lab.start_gateways()?;
        lab.workers().each(lab.gateways(), |gateway| gateway.host().show_kernel_btf())?;
        await_public_addresses(&lab);
        lab.workers().each(&commands, |(plan, commands)| {
            commands.lock().expect("one thread takes it").start(plan, lab.host(&plan.name), program)
        })?;
        let mut commands = Vec::from_iter(commands.into_iter().flat_map(|(_, it)| it.into_inner()));
        commands.iter_mut().zip(hosts).try_for_each(|(commands, plan)| commands.check(plan))?;
        Ok(Self { commands, lab, file, program: program.into() })
    }

    pub fn describe(&mut self, name: &str) -> Kept {
        let Self { lab, commands, file, .. } = self;
        let mut layout = Layout::of(&lab.topology);
        for ((host, plan), commands) in layout.hosts.iter_mut().zip(&lab.topology.hosts).zip(commands) {
            let state =
                |it: &Gateway| if it.serving_pid().is_some() { Daemon::Running } else { Daemon::Stopped };
            host.gateway = lab.find_gateway(&host.name).ok().map(state);
            host.start = commands.describe(plan);
        }
        for link in &mut layout.links {
            let switch = &lab.switches[&link.name];
            (link.delay_line, link.cut) = (switch.has_delay_line(), switch.cut_hosts());
        }
        let lacks_netem = layout.links.iter().any(|link| link.delay_line && !link.impairment.is_slow());
        let notes = Vec::from_iter(lacks_netem.then(|| {
            "this kernel has no netem, so the lab loses and delays frames in user space, which is slower"
                .into()
        }));
        let held = |name: &String, it: &Namespace| {
            (name.clone(), (it.network_descriptor().as_raw_fd(), it.mounts_descriptor().as_raw_fd()))
        };
        Kept {
            status: Status {
                name: name.into(),
                scenario: file.name.clone(),
                pid: std::process::id(),
                layout,
                notes,
            },
            file: Some(file.clone()),
            descriptors: lab.hosts.iter().map(|(name, host)| held(name, host)).collect(),
            switches: lab.switches.iter().map(|(name, switch)| held(name, switch.namespace())).collect(),
        }
    }

    /// Restarts the host's daemon, whoever started it, and its `start` commands.
    pub fn restart(&mut self, name: &str) -> Result<()> {
        let mut hosts = self.lab.topology.hosts.iter().zip(&mut self.commands);
        let (plan, commands) =
            hosts.find(|(plan, _)| plan.name == name).context("the lab has no such host")?;
        let host = self.lab.host(name);
        if let Ok(gateway) = self.lab.find_gateway(name) {
            // A daemon is not given up for a file that the next one would refuse.
            host.run(|| Config::load(Path::new(Gateway::CONFIG)))?;
            gateway.stop_whichever_serves()?;
            gateway.start()?;
        } else if plan.start.is_empty() {
            return Err(ConfigError(format!("{name} runs no portgate, and has no `start` command")).into());
        }
        commands.start(plan, host, &self.program)?;
        commands.check(plan)
    }

    pub fn set_cut(&mut self, link: &str, host: Option<&str>, is_cut: bool) -> Result<()> {
        self.lab.switches.get_mut(link).context("the lab has no such link")?.set_cut(host, is_cut)?;
        // The kernel tells a host of its carrier a moment later, and only then does the host act on it.
        let ends = self.lab.topology.plugs.iter().filter(|plug| plug.link == link);
        ends.into_iter().try_for_each(|plug| self.lab.host(&plug.host).settle_carrier(&plug.interface))
    }

    /// Collects the exit status of each daemon that has ended, so that none lingers as a zombie.
    pub fn reap(&self) {
        for gateway in self.lab.gateways() {
            gateway.is_running();
        }
    }

    pub fn end_commands(&mut self) {
        self.commands.clear();
    }
}

/// Gives up at the first gateway that does not learn its address, since the others would do no better.
fn await_public_addresses(lab: &Lab) {
    let inner = lab.topology.gateways.iter().zip(lab.gateways()).filter(|(plan, _)| plan.wave > 0);
    let _ = inner.into_iter().try_for_each(|(_, gateway)| {
        wait_within(LEARNING_TIME, "a public address", || {
            Ok(!gateway.ask_status()?["public_address"].is_null())
        })
    });
}
