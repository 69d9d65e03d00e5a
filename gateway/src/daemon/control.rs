//! The control socket's server.

use std::fs::Permissions;
use std::net::{IpAddr, Ipv4Addr, SocketAddrV4};
use std::os::unix::fs::PermissionsExt;
use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow};
use serde::Serialize;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::task::{JoinSet, spawn_local};

use super::monitor::Watcher;
use super::refusals::Refusals;
use super::shared::Shared;
use super::{editing, failover, listing, portlog};
use crate::admin::{self, Forgotten, MappingRow, PATIENCE, Present, Query, Selection, Status, Subject};
use crate::table::Command;

const MAX_QUERY_BYTES: u64 = 16 * 1024;
const MAX_CLIENTS: usize = 64;

pub fn start(shared: &Shared) -> anyhow::Result<()> {
    let path = admin::socket_path(&shared.config().run_dir);
    // The lock on run_dir shows that a socket found here is a dead daemon's.
    let _ = std::fs::remove_file(&path);
    let listener =
        UnixListener::bind(&path).with_context(|| format!("cannot listen on {}", path.display()))?;
    std::fs::set_permissions(&path, Permissions::from_mode(0o600))?;
    let shared = shared.clone();
    spawn_local(async move {
        let mut clients = JoinSet::new();
        loop {
            let accepted = listener.accept().await;
            while clients.try_join_next().is_some() {}
            match accepted {
                Ok((stream, _)) if clients.len() >= MAX_CLIENTS => {
                    shared.refused("admin", IpAddr::from([127, 0, 0, 1]), "too_many_connections");
                    let _ = turn_away(stream);
                }
                Ok((stream, _)) => {
                    clients.spawn_local(answer(shared.clone(), stream));
                }
                // Out of descriptors, most likely: let some close.
                Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
            }
        }
    });
    Ok(())
}

/// The reply fits a new socket's buffer, so nothing waits.
fn turn_away(stream: UnixStream) -> std::io::Result<()> {
    let reply =
        encode::<()>(Err(anyhow!("the daemon is busy with {MAX_CLIENTS} other commands; try again")))?;
    std::io::Write::write_all(&mut stream.into_std()?, &reply)
}

async fn answer(shared: Shared, mut stream: UnixStream) -> std::io::Result<()> {
    let mut line = String::new();
    tokio::time::timeout(PATIENCE, BufReader::new((&mut stream).take(MAX_QUERY_BYTES)).read_line(&mut line))
        .await??;
    let reply = match serde_json::from_str(&line) {
        _ if !is_administrator(&stream) => {
            shared.refused("admin", Ipv4Addr::LOCALHOST.into(), "not_administrator");
            encode::<()>(Err(anyhow!("the control socket is for the administrator alone; run as root")))
        }
        Ok(Query::Status) => encode(status(&shared)),
        Ok(Query::ListMappings(selection)) => encode(list_mappings(&shared, &selection, &mut stream).await),
        Ok(Query::ListSessions(selection)) => encode(list_sessions(&shared, selection, &mut stream).await),
        Ok(Query::Monitor(selection)) => encode(monitor(&shared, selection, &mut stream).await),
        Ok(Query::AddMapping(new)) => encode(editing::add(&shared, new).await),
        Ok(Query::DeleteMapping(name)) => encode(editing::delete(&shared, &name).await),
        Ok(Query::Forget { address }) => encode(forget(&shared, address).await),
        Ok(Query::Whois { external }) => encode(whois(&shared, external).await),
        Ok(Query::Failover { step }) => encode(failover::handle(&shared, step).await),
        Ok(Query::RereadDhcp) => {
            shared.dhcp_changed().notify_one();
            encode(Ok(()))
        }
        Err(_) => encode::<()>(Err(anyhow!("the running daemon does not know this command; restart it"))),
    };
    stream.write_all(&reply?).await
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

pub fn status(shared: &Shared) -> anyhow::Result<Status> {
    let datapath = shared.report()?;
    let pool = shared.with_datapath(|datapath| datapath.pool_usage())?;
    Ok(shared.with_table(|table| Status {
        version: env!("CARGO_PKG_VERSION").to_owned(),
        public_address: table.public_address(),
        external_address: table.external_address(),
        upstream: shared.upstream_status(),
        terminated: !shared.with_datapath(|datapath| datapath.is_connected()),
        store_error: shared.store_error(),
        absent_interfaces: shared.absent_interfaces(),
        reloads: shared.reloads(),
        port_log: portlog::totals(shared),
        epoch: table.epoch(Instant::now()),
        mappings: table.iter().len(),
        max_sessions: shared.config().nat.max_sessions,
        pinholes: table.iter().filter(|mapping| mapping.is_pinhole()).count(),
        tunnel: *shared.tunnel().borrow(),
        pool,
        datapath,
        requests: shared.requests(),
        refusals: shared.with_refusals(Refusals::by_service),
    }))
}

async fn whois(shared: &Shared, external: SocketAddrV4) -> anyhow::Result<Present> {
    let mappings = shared.with_datapath(|datapath| datapath.mappings_at(external))?;
    Ok(Present { mappings, logged: portlog::flush(shared).await })
}

async fn forget(shared: &Shared, address: IpAddr) -> anyhow::Result<Forgotten> {
    let now = Instant::now();
    let mappings: Vec<_> = shared
        .with_table(|table| table.forgettable(address.into()).map(|it| MappingRow::new(it, now)).collect());
    let command = Command::Forget(address.into());
    if let Err(refusal) = editing::submit(shared, Subject::of_command(&command), command).await {
        return Err(anyhow!("cannot forget {address}: {}", refusal.reason()));
    }
    if !mappings.is_empty() {
        tracing::info!("forgot {address} and its mappings ({})", mappings.len());
    }
    Ok(Forgotten { address, mappings })
}

async fn list_mappings(
    shared: &Shared,
    selection: &Selection,
    stream: &mut UnixStream,
) -> anyhow::Result<()> {
    let mut pages = listing::Mappings::list(shared, selection).await?;
    while let Some(page) = pages.next().await {
        send_page(stream, &page).await?;
    }
    Ok(())
}

async fn list_sessions(shared: &Shared, selection: Selection, stream: &mut UnixStream) -> anyhow::Result<()> {
    let mut pages = listing::Sessions::list(shared, selection)?;
    while let Some(page) = pages.next().await? {
        send_page(stream, &page).await?;
    }
    Ok(())
}

/// Ends when the reader hangs up.
async fn monitor(shared: &Shared, selection: Selection, stream: &mut UnixStream) -> anyhow::Result<()> {
    let mut watcher = Watcher::new(shared, selection)?;
    let (mut page, mut ignored) = (Vec::new(), [0]);
    loop {
        send_page(stream, &Vec::from_iter(page.iter().map(Rc::as_ref))).await?;
        tokio::select! {
            next = watcher.next() => page = next,
            _ = stream.read(&mut ignored) => return Ok(()),
        }
    }
}

/// Waits for as long as the reader takes, which may be a person with a pager. Only its own answer waits too.
async fn send_page(stream: &mut UnixStream, page: &[impl Serialize]) -> anyhow::Result<()> {
    Ok(stream.write_all(&encode(Ok(page))?).await?)
}
