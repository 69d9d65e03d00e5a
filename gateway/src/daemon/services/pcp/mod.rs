//! The sockets of the PCP and NAT-PMP server.

mod responder;
mod unknown;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::rc::Rc;
use std::time::Instant;

use anyhow::Context;
use ipnet::IpNet;
use tokio::sync::broadcast::Receiver;
use tokio::sync::broadcast::error::RecvError;
use tokio::sync::watch;
use tokio::task::{spawn_local, yield_now};

use self::responder::Responder;
use self::unknown::UnknownOpcodes;
use crate::admin::{Subject, UpstreamStatus};
use crate::config::Config;
use crate::daemon::core::fair_queue::{self, FairQueue, Sender, Steering};
use crate::daemon::core::inputs::Inputs;
use crate::daemon::core::service::{Service, Stop};
use crate::daemon::core::siblings::Siblings;
use crate::daemon::core::socket::{Datagram, Path, PathSocket};
use crate::daemon::core::table::TableHandle;
use crate::daemon::core::telemetry::Telemetry;
use crate::daemon::core::timer::sleep_until;
use crate::host::Network;
use crate::net::Host;
use crate::pcp::server::{self, Job, Notifier, Server, Verdict};
use crate::table::Change;
use crate::wire::pcp::{MAX_MESSAGE_LEN, SERVER_PORT};

#[derive(Clone)]
pub struct Pcp {
    pub inputs: Inputs,
    pub table: TableHandle,
    pub telemetry: Telemetry,
    /// Names the server beyond each uplink. The active one's is that which gets the requests whose opcode is unknown here.
    pub upstream: watch::Receiver<Vec<UpstreamStatus>>,
}

/// The addresses to bind. NAT-PMP alone needs no IPv6.
fn wildcards(config: &Config) -> Vec<IpAddr> {
    let ipv4 = (config.pcp.enabled || config.pcp.natpmp).then_some(Ipv4Addr::UNSPECIFIED.into());
    ipv4.into_iter().chain(config.pcp.enabled.then_some(Ipv6Addr::UNSPECIFIED.into())).collect()
}

/// `None` on a kernel without IPv6.
fn bind(wildcard: IpAddr) -> anyhow::Result<Option<PathSocket>> {
    let address = SocketAddr::new(wildcard, SERVER_PORT);
    match PathSocket::bind(address) {
        Err(error) if address.is_ipv6() && error.raw_os_error() == Some(libc::EAFNOSUPPORT) => Ok(None),
        bound => bound.map(Some).with_context(|| {
            format!(
                "cannot serve PCP on UDP {address}; stop the other PCP or NAT-PMP server, \
                 or set pcp.enabled and pcp.natpmp to false"
            )
        }),
    }
}

impl Service for Pcp {
    /// Binds UDP port 5351, and serves the LAN from then on.
    fn start(&self, _: Stop) -> anyhow::Result<()> {
        let mut listeners = Vec::new();
        for address in wildcards(&self.inputs.config()) {
            let Some(socket) = bind(address)? else { continue };
            fair_queue::make_room(&socket)?;
            let socket = Rc::new(socket);
            let responder = Responder::new(socket.clone(), self.telemetry.clone());
            let unknown = UnknownOpcodes::new(
                self.inputs.clone(),
                self.table.reader(),
                self.telemetry.clone(),
                self.upstream.clone(),
                responder.clone(),
            );
            let listener = Rc::new(Listener {
                pcp: self.clone(),
                socket,
                ipv4: address.is_ipv4(),
                responder,
                unknown,
                siblings: Siblings::default(),
            });
            spawn_local(listener.clone().serve());
            listeners.push(listener);
        }
        // Subscribing here, and not in the task, catches the changes that restoring the table makes.
        spawn_local(notify(self.clone(), self.table.changes(), listeners));
        Ok(())
    }

    fn must_restart(&self, old: &Config, new: &Config) -> bool {
        wildcards(old) != wildcards(new) || old.nat64 != new.nat64
    }

    fn check(&self, old: &Config, new: &Config, _: &Network) -> anyhow::Result<()> {
        wildcards(new)
            .into_iter()
            .filter(|it| !wildcards(old).contains(it))
            .try_for_each(|it| bind(it).map(drop))
    }
}

impl Pcp {
    fn with_server<R>(&self, work: impl FnOnce(&Server) -> R) -> R {
        let (config, network) = (self.inputs.config(), self.inputs.network());
        let (pool_address, sibling, now) = (None, None, Instant::now());
        self.table.read(|table| {
            work(&Server { config: &config, network: &network, table, pool_address, sibling, now })
        })
    }
}

/// The server for one address family.
struct Listener {
    pcp: Pcp,
    socket: Rc<PathSocket>,
    ipv4: bool,
    responder: Responder,
    unknown: Rc<UnknownOpcodes>,
    siblings: Siblings,
}

impl Listener {
    async fn serve(self: Rc<Self>) {
        let wildcard: IpAddr =
            if self.ipv4 { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        let open = move || PathSocket::bind_with((wildcard, SERVER_PORT).into(), true);
        let mut queues = FairQueue::new(self.socket.clone(), Steering::Unicast, open);
        loop {
            match queues.next(PathSocket::poll_receive::<MAX_MESSAGE_LEN>).await {
                Ok(Datagram { bytes, path, dropped }) => {
                    queues.charge(self.sender(path));
                    self.pcp.telemetry.overflowed(server::service(&bytes), path.peer.ip(), dropped);
                    self.receive(&bytes, path);
                }
                // An error concerns one datagram, not the socket.
                Err(error) => tracing::debug!("cannot receive a PCP request: {error}"),
            }
            yield_now().await;
        }
    }

    /// The sender that the fair queue charges for a datagram.
    fn sender(&self, path: Path) -> Sender {
        let (config, network, peer) = (self.pcp.inputs.config(), self.pcp.inputs.network(), path.peer.ip());
        let mut lans = config.lan.interfaces.iter().filter_map(|name| network.link(name));
        if !lans.any(|lan| lan.index == path.link) {
            Sender::Link(path.link)
        } else if peer.is_ipv4() || config.aftr.is_some() {
            // A B4 is a subscriber by its tunnel address.
            peer.into()
        } else {
            Sender::Subscriber(IpNet::new_assert(Host::from(peer).subscriber().0, 64))
        }
    }

    /// A request that names another address of its host waits for the neighbour table. [`Siblings`] bounds how many do.
    fn receive(self: &Rc<Self>, datagram: &[u8], path: Path) {
        let named = self.pcp.with_server(|server| {
            let address = server.sibling_to_confirm(datagram, path.peer)?;
            server::check_ingress(server.network, &server.config.lan, path.link, path.peer, path.local)
                .ok()?;
            Some(address)
        });
        let Some(address) = named else { return self.handle(datagram, path, None) };
        let (listener, datagram, network) = (self.clone(), datagram.to_vec(), self.pcp.inputs.network());
        spawn_local(async move {
            let is_sibling = listener.siblings.confirm(&network, path.link, path.peer.ip(), address).await;
            listener.handle(&datagram, path, is_sibling.then_some(address));
        });
    }

    fn handle(self: &Rc<Self>, datagram: &[u8], path: Path, sibling: Option<Ipv6Addr>) {
        let service = server::service(datagram);
        // Only NAT-PMP has a request for the address alone. PCP tells it with each mapping.
        let pool_address =
            (service == "natpmp").then(|| self.pcp.table.pool_address(path.peer.ip())).flatten();
        let verdict = self.pcp.with_server(|server| {
            let server = Server { pool_address, sibling, ..*server };
            server::check_ingress(server.network, &server.config.lan, path.link, path.peer, path.local)
                .map_or_else(Verdict::Ignore, |()| server.handle(datagram, path.peer, path.local))
        });
        let subject = || Subject::of_datagram(datagram, path.peer.ip());
        match verdict {
            Verdict::Ignore(reason) => {
                self.pcp.telemetry.decided(service, path.peer.ip(), Some(reason), subject)
            }
            Verdict::Reply(reply) => self.responder.reply(service, &reply, path, subject),
            Verdict::Submit(jobs) => jobs.into_iter().for_each(|job| self.submit(service, job, path)),
            Verdict::PassOn(request) => {
                if let Err(reason) = self.unknown.pass_on(request, path, self.sender(path)) {
                    self.pcp.telemetry.refused(service, path.peer.ip(), reason);
                }
            }
        }
    }

    /// The table bounds how many commands wait, and so how many of these tasks there are.
    fn submit(self: &Rc<Self>, service: &'static str, Job { command, finish }: Job, path: Path) {
        let subject = Subject::of_command(&command);
        let (listener, outcome) = (self.clone(), self.pcp.table.submit(command));
        spawn_local(async move {
            let outcome = outcome.await;
            let epoch = listener.pcp.table.read(|table| table.epoch(Instant::now()));
            let subject = subject.with_outcome(&outcome);
            listener.responder.reply(service, &finish(outcome, epoch), path, || subject);
        });
    }
}

/// Sends announcements and mapping updates.
async fn notify(pcp: Pcp, mut changes: Receiver<Change>, listeners: Vec<Rc<Listener>>) {
    let mut notifier = Notifier::default();
    // RFC 7225 §4.2: the prefix may not be the one of the last run.
    if pcp.inputs.config().nat64.is_some() {
        notifier.announce(Instant::now());
    }
    loop {
        tokio::select! {
            () = sleep_until(notifier.poll_timeout()) => {
                for notice in pcp.with_server(|server| notifier.poll(server)) {
                    let of_family = listeners.iter().filter(|it| it.ipv4 == notice.source.is_ipv4());
                    of_family.for_each(|listener| listener.responder.send(&notice));
                }
            }
            change = changes.recv() => match change {
                Ok(change) => pcp.table.read(|table| notifier.note(change, table, Instant::now())),
                Err(RecvError::Lagged(_)) => notifier.announce(Instant::now()),
                Err(RecvError::Closed) => return,
            },
        }
    }
}
