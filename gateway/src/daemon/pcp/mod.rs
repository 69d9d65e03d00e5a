//! The sockets of the PCP and NAT-PMP server.

mod passage;
pub mod socket;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::rc::Rc;
use std::time::Instant;

use anyhow::Context;
use ipnet::IpNet;
use tokio::sync::broadcast::Receiver;
use tokio::sync::broadcast::error::RecvError;
use tokio::task::{spawn_local, yield_now};

use super::lanes::{self, Lanes, Sender, Steering};
use super::shared::Shared;
use super::sleep_until;
use crate::admin::Subject;
use crate::config::Config;
use crate::net::Host;
use crate::pcp::server::{self, Job, Notice, Notifier, Reply, Server, Verdict};
use crate::table::Change;
use crate::wire::pcp::{MAX_MESSAGE_LEN, SERVER_PORT};
use passage::Passages;
use socket::{Datagram, Path, PathSocket};

/// The addresses to bind. NAT-PMP alone needs no IPv6.
pub fn wildcards(config: &Config) -> Vec<IpAddr> {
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

pub fn check(old: &Config, new: &Config) -> anyhow::Result<()> {
    wildcards(new).into_iter().filter(|it| !wildcards(old).contains(it)).try_for_each(|it| bind(it).map(drop))
}

/// Binds UDP port 5351, and serves the LAN from then on.
pub fn start(shared: &Shared) -> anyhow::Result<()> {
    let mut listeners = Vec::new();
    for address in wildcards(&shared.config()) {
        let Some(socket) = bind(address)? else { continue };
        lanes::make_room(&socket)?;
        let listener = Rc::new(Listener {
            shared: shared.clone(),
            socket: Rc::new(socket),
            ipv4: address.is_ipv4(),
            passages: Passages::default(),
        });
        spawn_local(listener.clone().serve());
        listeners.push(listener);
    }
    // Subscribing here, and not in the task, catches the changes that restoring the table makes.
    spawn_local(notify(shared.clone(), shared.changes(), listeners));
    Ok(())
}

fn with_server<R>(shared: &Shared, work: impl FnOnce(&Server) -> R) -> R {
    let (config, network) = (shared.config(), shared.network().borrow().clone());
    let (pool_address, now) = (None, Instant::now());
    shared.with_table(|table| work(&Server { config: &config, network: &network, table, pool_address, now }))
}

/// The server for one address family.
struct Listener {
    shared: Shared,
    socket: Rc<PathSocket>,
    ipv4: bool,
    passages: Passages,
}

impl Listener {
    async fn serve(self: Rc<Self>) {
        let wildcard: IpAddr =
            if self.ipv4 { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        let open = move || PathSocket::bind_with((wildcard, SERVER_PORT).into(), true);
        let mut lanes = Lanes::new(self.socket.clone(), Steering::Unicast, open);
        loop {
            match lanes.next(PathSocket::poll_receive::<MAX_MESSAGE_LEN>).await {
                Ok(Datagram { bytes, path, dropped }) => {
                    lanes.charge(self.sender(path));
                    self.shared.overflowed(server::service(&bytes), path.peer.ip(), dropped);
                    self.handle(&bytes, path);
                }
                // An error concerns one datagram, not the socket.
                Err(error) => tracing::debug!("cannot receive a PCP request: {error}"),
            }
            yield_now().await;
        }
    }

    /// Whose turn a datagram takes.
    fn sender(&self, path: Path) -> Sender {
        let (config, network, peer) =
            (self.shared.config(), self.shared.network().borrow().clone(), path.peer.ip());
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

    fn handle(self: &Rc<Self>, datagram: &[u8], path: Path) {
        let service = server::service(datagram);
        // PCP tells a client its address with each mapping.
        let pool_address = (service == "natpmp").then(|| self.shared.pool_address(path.peer.ip())).flatten();
        let verdict = with_server(&self.shared, |server| {
            let server = Server { pool_address, ..*server };
            let lans = &server.config.lan.interfaces;
            server::check_ingress(server.network, lans, path.link, path.peer, path.local)
                .map_or_else(Verdict::Ignore, |()| server.handle(datagram, path.peer, path.local))
        });
        let subject = || Subject::of_datagram(datagram, path.peer.ip());
        match verdict {
            Verdict::Ignore(reason) => self.shared.decided(service, path.peer.ip(), Some(reason), subject),
            Verdict::Reply(reply) => self.reply(service, &reply, path, subject),
            Verdict::Submit(jobs) => jobs.into_iter().for_each(|job| self.submit(service, job, path)),
            Verdict::PassOn(request) => {
                if let Err(reason) = self.pass_on(request, path) {
                    self.shared.refused(service, path.peer.ip(), reason);
                }
            }
        }
    }

    /// The table bounds how many commands wait, and so how many of these tasks there are.
    fn submit(self: &Rc<Self>, service: &'static str, Job { command, finish }: Job, path: Path) {
        let subject = Subject::of_command(&command);
        let (listener, outcome) = (self.clone(), self.shared.submit(command));
        spawn_local(async move {
            let outcome = outcome.await;
            let epoch = listener.shared.with_table(|table| table.epoch(Instant::now()));
            let subject = subject.with_outcome(&outcome);
            listener.reply(service, &finish(outcome, epoch), path, || subject);
        });
    }

    fn reply(&self, service: &'static str, reply: &Reply, path: Path, subject: impl FnOnce() -> Subject) {
        self.shared
            .decided(service, path.peer.ip(), reply.refusal, || subject().with_response(&reply.datagram));
        if self.socket.send(&reply.datagram, path).is_err() {
            self.shared.refused(service, path.peer.ip(), "send_failed");
        }
    }

    fn send(&self, notice: &Notice) {
        let Notice { link, source, destination, .. } = *notice;
        if let Err(error) =
            self.socket.send(&notice.datagram, Path { link, local: source, peer: destination })
        {
            tracing::debug!("cannot notify {destination} from {source}: {error}");
        }
    }
}

/// Sends announcements and mapping updates.
async fn notify(shared: Shared, mut changes: Receiver<Change>, listeners: Vec<Rc<Listener>>) {
    let mut notifier = Notifier::default();
    // RFC 7225 §4.2: the prefix may not be the one of the last run.
    if shared.config().nat64.is_some() {
        notifier.announce(Instant::now());
    }
    loop {
        tokio::select! {
            () = sleep_until(notifier.poll_timeout()) => {
                for notice in with_server(&shared, |server| notifier.poll(server)) {
                    let of_family = listeners.iter().filter(|it| it.ipv4 == notice.source.is_ipv4());
                    of_family.for_each(|listener| listener.send(&notice));
                }
            }
            change = changes.recv() => match change {
                Ok(change) => shared.with_table(|table| notifier.note(change, table, Instant::now())),
                Err(RecvError::Lagged(_)) => notifier.announce(Instant::now()),
                Err(RecvError::Closed) => return,
            },
        }
    }
}
