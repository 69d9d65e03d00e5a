//! A real table on an in-memory kernel, store and clock.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use super::{
    Command, Entry, Epoch, Kernel, KernelError, MappingId, Outcome, Policy, Record, Release, Table, Ticket,
    Write,
};
use crate::config::Config;
use crate::net::{Filter, Host, Internal, Protocol};

pub const EXTERNAL: IpAddr = IpAddr::V4(Ipv4Addr::new(203, 0, 113, 1));
pub const GATEWAY: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 168, 1, 1));

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Held {
    pub internal: Internal,
    pub explicit: bool,
    pub deadline: Option<Instant>,
    pub filters: Vec<Filter>,
    pub enabled: bool,
}

/// The twin of the BPF maps.
#[derive(Clone, Default)]
pub struct MemoryKernel {
    pub ports: BTreeMap<(Protocol, SocketAddr), Held>,
    /// Ports in hold-down. They have no end here; tests of it take no time.
    pub holds: BTreeMap<(Protocol, SocketAddr), Internal>,
    /// Sessions that PEER keeps, with their external endpoints and deadlines.
    pub sessions: BTreeMap<(Protocol, Internal, SocketAddr), (SocketAddr, Option<Instant>)>,
}

impl MemoryKernel {
    /// What an outbound packet would leave behind.
    pub fn add_implicit(&mut self, protocol: Protocol, internal: Internal, external: SocketAddr) {
        let held = Held { internal, explicit: false, deadline: None, filters: Vec::new(), enabled: true };
        self.ports.insert((protocol, external), held);
    }
}

impl Kernel for MemoryKernel {
    fn claim(&mut self, entry: &Entry<'_>, now: Instant) -> Result<(), KernelError> {
        let holder = self.ports.get(&(entry.protocol, entry.external));
        if holder
            .is_some_and(|held| held.internal != entry.internal && held.deadline.is_none_or(|at| at > now))
        {
            return Err(KernelError::Taken);
        }
        let key = (entry.protocol, entry.external);
        if self.holds.get(&key).is_some_and(|held| held.host != entry.internal.host) {
            return Err(KernelError::Taken);
        }
        self.holds.remove(&key);
        self.update(entry, now)
    }

    fn update(&mut self, entry: &Entry<'_>, _: Instant) -> Result<(), KernelError> {
        let Entry { internal, deadline, enabled, .. } = *entry;
        if let Some(remote) = entry.remote {
            self.sessions.insert((entry.protocol, internal, remote), (entry.external, deadline));
            if !self.ports.contains_key(&(entry.protocol, entry.external)) {
                self.add_implicit(entry.protocol, internal, entry.external);
            }
            return Ok(());
        }
        let held = Held { internal, explicit: true, deadline, filters: entry.filters.to_vec(), enabled };
        self.ports.insert((entry.protocol, entry.external), held);
        Ok(())
    }

    fn release(&mut self, entry: &Entry<'_>, _: Release, _: Instant) -> Result<Duration, KernelError> {
        let key = (entry.protocol, entry.external);
        if let Some(remote) = entry.remote {
            self.sessions.remove(&(entry.protocol, entry.internal, remote));
            return Ok(Duration::ZERO);
        }
        let holder = self.ports.get(&key).map(|held| &held.internal).or(self.holds.get(&key));
        if holder == Some(&entry.internal) {
            self.ports.remove(&key);
            self.holds.remove(&key);
            self.holds.extend(entry.hold_down.then_some((key, entry.internal)));
        }
        Ok(Duration::ZERO)
    }

    fn external_of(&self, protocol: Protocol, internal: Internal, _: Instant) -> Option<SocketAddr> {
        let mut ports = self.ports.iter().filter(|(key, _)| key.1.is_ipv4());
        ports.find(|(key, held)| key.0 == protocol && held.internal == internal).map(|(key, _)| key.1)
    }

    fn session(
        &self,
        protocol: Protocol,
        internal: Internal,
        remote: SocketAddr,
        now: Instant,
    ) -> Option<(SocketAddr, Duration)> {
        let &(external, deadline) = self.sessions.get(&(protocol, internal, remote))?;
        Some((external, deadline?.checked_duration_since(now)?))
    }

    fn implicit(&self, host: Host) -> Result<Vec<(Protocol, Internal, SocketAddr)>, KernelError> {
        let flows =
            self.ports.iter().filter(|(_, held)| !held.explicit).map(|(key, held)| (key, &held.internal));
        let own = flows.chain(&self.holds).filter(|(_, internal)| host.includes(internal.host));
        Ok(own.map(|(&(protocol, external), &internal)| (protocol, internal, external)).collect())
    }

    fn cut_solicited(&mut self, _: Host) -> Result<(), KernelError> {
        Ok(())
    }

    fn explicit(&self) -> Result<Vec<(Protocol, Internal, SocketAddr)>, KernelError> {
        let explicit = self.ports.iter().filter(|(_, held)| held.explicit);
        Ok(explicit.map(|(&(protocol, external), held)| (protocol, held.internal, external)).collect())
    }
}

pub struct Bench {
    pub table: Table,
    pub kernel: MemoryKernel,
    pub disk: BTreeMap<MappingId, Record>,
    pub disk_fails: bool,
    /// A commit has failed, and the disk has not caught up since.
    disk_lags: bool,
    pub now: Instant,
    pub config: Config,
    epoch: Epoch,
    outcomes: BTreeMap<Ticket, Outcome>,
}

impl Bench {
    pub fn new() -> Self {
        Self::with(Config::new("wan", &["lan"]), EXTERNAL, Instant::now())
    }

    pub fn with(config: Config, external: IpAddr, now: Instant) -> Self {
        let epoch = Epoch { began: now, address: None };
        let mut bench = Self {
            table: Table::new(Policy::new(&config), epoch, [7; 32]),
            kernel: MemoryKernel::default(),
            disk: BTreeMap::new(),
            disk_fails: false,
            disk_lags: false,
            now,
            config,
            epoch,
            outcomes: BTreeMap::new(),
        };
        bench.table.set_relaying(false, now);
        bench.table.set_forwards(&bench.config.forward, now);
        bench.table.set_addresses(Some(external), vec![external, GATEWAY]);
        bench.settle();
        bench
    }

    /// Starts a new table on what the kernel and the disk hold, as a restarted daemon does.
    pub fn restart(&mut self) {
        let external = self.table.external_address();
        self.table = Table::new(Policy::new(&self.config), self.epoch, [8; 32]);
        self.table.set_addresses(external, external.into_iter().chain([GATEWAY]).collect());
        self.table.set_forwards(&self.config.forward, self.now);
        self.table.restore(self.disk.values().cloned().collect());
        self.outcomes.clear();
        self.settle();
    }

    pub fn run(&mut self, command: Command) -> Outcome {
        let ticket = self.submit(command);
        self.settle();
        self.outcome(ticket).expect("the command waits for upstream")
    }

    pub fn submit(&mut self, command: Command) -> Ticket {
        self.table.submit(command)
    }

    pub fn outcome(&mut self, ticket: Ticket) -> Option<Outcome> {
        self.outcomes.remove(&ticket)
    }

    pub fn advance(&mut self, duration: Duration) {
        self.now += duration;
        self.settle();
    }

    /// Runs the table and the store until only upstream could move things on.
    pub fn settle(&mut self) {
        loop {
            self.table.drive(&mut self.kernel, self.now);
            self.outcomes.extend(std::iter::from_fn(|| self.table.poll_outcome()));
            if self.disk_lags && !self.disk_fails {
                self.disk.clear();
                self.write(self.table.snapshot());
            }
            let Some(writes) = self.table.take_writes() else { return };
            self.write(writes);
            self.table.stored(!self.disk_fails);
        }
    }

    fn write(&mut self, writes: Vec<Write>) {
        self.disk_lags = self.disk_fails;
        for write in writes.into_iter().filter(|_| !self.disk_fails) {
            match write {
                Write::Put(record) => drop(self.disk.insert(record.mapping.id, *record)),
                Write::Delete(id) => drop(self.disk.remove(&id)),
                Write::Epoch(epoch) => self.epoch = epoch,
            }
        }
    }
}
