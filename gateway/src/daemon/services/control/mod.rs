//! The control socket's server.

mod capture;
mod editing;
mod failover;
mod monitor;
mod sessions;

use std::fs::Permissions;
use std::net::{IpAddr, Ipv4Addr, SocketAddrV4};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, anyhow};
use ipnet::IpNet;
use serde::Serialize;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::{Notify, mpsc, oneshot};
use tokio::task::{JoinSet, spawn_local};

pub use self::capture::Capturer;
pub use self::editing::Editor;
pub use self::failover::Failover;
pub use self::monitor::Monitor;
pub use self::sessions::Cutter;
use crate::admin::{
    self, CapturePart, CaptureTerms, Forgotten, HostOrder, PATIENCE, Present, Query, Reloaded, Selection,
};
use crate::daemon::core::datapath::DatapathHandle;
use crate::daemon::core::hosts::HostMeter;
use crate::daemon::core::listing::Lister;
use crate::daemon::core::portlog::PortLogHandle;
use crate::daemon::core::status::StatusReader;
use crate::daemon::core::telemetry::Telemetry;

const MAX_QUERY_BYTES: u64 = 16 * 1024;
const MAX_CLIENTS: usize = 64;
const HOSTS_PER_PAGE: usize = 256;

/// Asks the main loop for a reload, and is sent its outcome.
pub type ReloadRequests = mpsc::Sender<oneshot::Sender<Reloaded>>;

pub struct Control {
    pub status: StatusReader,
    pub lister: Lister,
    pub editor: Editor,
    pub failover: Failover,
    pub monitor: Monitor,
    pub capturer: Capturer,
    pub cutter: Cutter,
    pub hosts: HostMeter,
    pub reload: ReloadRequests,
    /// With `port_log`, for `whois`.
    pub datapath: DatapathHandle,
    pub port_log: PortLogHandle,
    pub telemetry: Telemetry,
    /// Tells the relay that a DHCP client has handed over other PCP servers.
    pub dhcp_changed: Rc<Notify>,
}

impl Control {
    pub fn start(self, run_dir: &Path) -> anyhow::Result<()> {
        let path = admin::socket_path(run_dir);
        // The lock on run_dir shows that a socket found here is a dead daemon's.
        let _ = std::fs::remove_file(&path);
        let listener =
            UnixListener::bind(&path).with_context(|| format!("cannot listen on {}", path.display()))?;
        std::fs::set_permissions(&path, Permissions::from_mode(0o600))?;
        let control = Rc::new(self);
        spawn_local(async move {
            let mut clients = JoinSet::new();
            loop {
                let accepted = listener.accept().await;
                while clients.try_join_next().is_some() {}
                match accepted {
                    Ok((stream, _)) if clients.len() >= MAX_CLIENTS => {
                        control.telemetry.refused(
                            "admin",
                            IpAddr::from([127, 0, 0, 1]),
                            "too_many_connections",
                        );
                        let _ = turn_away(stream);
                    }
                    Ok((stream, _)) => {
                        clients.spawn_local(control.clone().answer(stream));
                    }
                    // Out of descriptors, most likely: let some close.
                    Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
                }
            }
        });
        Ok(())
    }

    async fn answer(self: Rc<Self>, mut stream: UnixStream) -> std::io::Result<()> {
        let mut line = String::new();
        tokio::time::timeout(
            PATIENCE,
            BufReader::new((&mut stream).take(MAX_QUERY_BYTES)).read_line(&mut line),
        )
        .await??;
        let reply = match serde_json::from_str(&line) {
            _ if !is_administrator(&stream) => {
                self.telemetry.refused("admin", Ipv4Addr::LOCALHOST.into(), "not_administrator");
                encode::<()>(Err(anyhow!("the control socket is for the administrator alone; run as root")))
            }
            Ok(Query::Status) => encode(self.status.read()),
            Ok(Query::ListMappings(selection)) => encode(self.list_mappings(&selection, &mut stream).await),
            Ok(Query::ListSessions(selection)) => {
                encode(self.list_sessions(self.in_both_families(selection), &mut stream).await)
            }
            Ok(Query::Monitor(selection)) => {
                encode(self.monitor(self.in_both_families(selection), &mut stream).await)
            }
            Ok(Query::ListHosts { hosts, order, most }) => {
                let selection = Selection { hosts, ..Selection::default() };
                encode(self.list_hosts(&selection, order, most, &mut stream).await)
            }
            Ok(Query::Capture(terms)) => encode(self.capture(terms, &mut stream).await),
            Ok(Query::DeleteSessions(selection)) => {
                encode(self.cutter.delete(&self.in_both_families(selection)).await.map_err(Into::into))
            }
            Ok(Query::Reload) => encode(self.reload().await),
            Ok(Query::AddMapping(new)) => encode(self.editor.add(new).await),
            Ok(Query::DeleteMapping(name)) => encode(self.editor.delete(&name).await),
            Ok(Query::Forget { address }) => encode(self.forget(address).await),
            Ok(Query::Whois { external }) => encode(self.whois(external).await),
            Ok(Query::Failover { step }) => encode(self.failover.handle(step).await),
            Ok(Query::RereadDhcp) => {
                self.dhcp_changed.notify_one();
                encode(Ok(()))
            }
            Err(_) => encode::<()>(Err(anyhow!("the running daemon does not know this command; restart it"))),
        };
        stream.write_all(&reply?).await
    }

    /// A NAT64 host knows its peer by an IPv6 address, and the session has the IPv4 one.
    fn in_both_families(&self, mut selection: Selection) -> Selection {
        let single = selection.hosts.iter().filter(|net| net.prefix_len() == net.max_prefix_len());
        let embedded =
            Vec::from_iter(single.filter_map(|net| self.datapath.with(|it| it.embedded_in(net.addr()))));
        selection.hosts.extend(embedded.into_iter().map(|address| IpNet::from(IpAddr::V4(address))));
        selection
    }

    async fn reload(&self) -> anyhow::Result<Reloaded> {
        let (reply, outcome) = oneshot::channel();
        let _ = self.reload.send(reply).await;
        outcome.await.context("the daemon is stopping")
    }

    async fn forget(&self, address: IpAddr) -> anyhow::Result<Forgotten> {
        let mappings = self.editor.forget(address).await?;
        Ok(Forgotten { address, mappings, sessions_left: self.cutter.count_with(address).await? })
    }

    async fn whois(&self, external: SocketAddrV4) -> anyhow::Result<Present> {
        let mappings = self.datapath.with(|datapath| datapath.mappings_at(external))?;
        Ok(Present { mappings, logged: self.port_log.flush().await })
    }

    async fn list_mappings(&self, selection: &Selection, stream: &mut UnixStream) -> anyhow::Result<()> {
        let mut pages = self.lister.mappings(selection).await?;
        while let Some(page) = pages.next().await {
            send_page(stream, &page).await?;
        }
        Ok(())
    }

    async fn list_sessions(&self, selection: Selection, stream: &mut UnixStream) -> anyhow::Result<()> {
        let mut pages = self.lister.sessions(selection);
        while let Some(page) = pages.next().await? {
            send_page(stream, &page).await?;
        }
        Ok(())
    }

    async fn list_hosts(
        &self,
        selection: &Selection,
        order: HostOrder,
        most: Option<usize>,
        stream: &mut UnixStream,
    ) -> anyhow::Result<()> {
        let all = self.hosts.rows().await?;
        let mut rows =
            Vec::from_iter(all.iter().filter(|it| selection.has_host([it.host].into_iter(), it.tunnel)));
        order.sort(&mut rows);
        rows.truncate(most.unwrap_or(usize::MAX));
        for page in rows.chunks(HOSTS_PER_PAGE) {
            send_page(stream, page).await?;
        }
        Ok(())
    }

    /// Ends when the reader shuts its side of the socket. It then still gets what has passed until that moment.
    async fn capture(&self, terms: CaptureTerms, stream: &mut UnixStream) -> anyhow::Result<()> {
        let (reader, mut ignored) = (
            self.capturer
                .begin(CaptureTerms { selection: self.in_both_families(terms.selection), ..terms })
                .await?,
            [0],
        );
        while !reader.is_complete() {
            send_part(stream, reader.take()).await?;
            tokio::select! {
                biased;
                _ = stream.read(&mut ignored) => break,
                () = reader.wait() => {}
            }
        }
        self.capturer.catch_up().await?;
        let last = reader.finish()?;
        drop(reader);
        send_part(stream, last).await
    }

    /// Ends when the reader hangs up.
    async fn monitor(&self, selection: Selection, stream: &mut UnixStream) -> anyhow::Result<()> {
        let mut watcher = self.monitor.watch(selection)?;
        let (mut page, mut ignored) = (Vec::new(), [0]);
        loop {
            send_page(stream, &Vec::from_iter(page.iter().map(Rc::as_ref))).await?;
            tokio::select! {
                next = watcher.next() => page = next,
                _ = stream.read(&mut ignored) => return Ok(()),
            }
        }
    }
}

/// The reply fits a new socket's buffer, so nothing waits.
fn turn_away(stream: UnixStream) -> std::io::Result<()> {
    let reply =
        encode::<()>(Err(anyhow!("the daemon is busy with {MAX_CLIENTS} other commands; try again")))?;
    std::io::Write::write_all(&mut stream.into_std()?, &reply)
}

/// The socket's mode keeps others out too, but only once it is set, and until someone widens it.
fn is_administrator(stream: &UnixStream) -> bool {
    stream.peer_cred().is_ok_and(|peer| [0, nix::unistd::geteuid().as_raw()].contains(&peer.uid()))
}

fn encode<T: Serialize>(reply: anyhow::Result<T>) -> serde_json::Result<Vec<u8>> {
    let mut line = serde_json::to_vec(&reply.map_err(|error| format!("{error:#}")))?;
    line.push(b'\n');
    Ok(line)
}

/// Waits for as long as the reader takes, which may be a person with a pager. No other client is held up.
async fn send_page(stream: &mut UnixStream, page: &[impl Serialize]) -> anyhow::Result<()> {
    Ok(stream.write_all(&encode(Ok(page))?).await?)
}

async fn send_part(stream: &mut UnixStream, (part, bytes): (CapturePart, Vec<u8>)) -> anyhow::Result<()> {
    stream.write_all(&encode(Ok(part))?).await?;
    Ok(stream.write_all(&bytes).await?)
}
