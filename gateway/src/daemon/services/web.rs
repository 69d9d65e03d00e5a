//! Serves the status page and the metrics over HTTP.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use http::request::Parts;
use http::{Request, Response, StatusCode};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Mutex;
use tokio::task::{JoinHandle, spawn_local, yield_now};
use tokio::time::{sleep, timeout};

use crate::admin::page::{self, Busiest, Found, Refusal, Route, Search};
use crate::admin::{MappingRow, metrics};
use crate::config::Config;
use crate::daemon::core::hosts::HostMeter;
use crate::daemon::core::inputs::Inputs;
use crate::daemon::core::listing::Lister;
use crate::daemon::core::service::{Service, Stop};
use crate::daemon::core::status::StatusReader;
use crate::daemon::core::table::TableReader;
use crate::daemon::core::telemetry::Telemetry;
use crate::host::{Link, Network};
use crate::uplink::Uplink;

const SERVICE: &str = "web";
const MAX_CONNECTIONS: usize = 64;
const MAX_HEAD: usize = 16 * 1024;
/// A connection carries one request, and may take this long in all.
const PATIENCE: Duration = Duration::from_secs(30);
const ROWS_PER_TURN: usize = 256;

#[derive(Clone)]
pub struct Web {
    pub inputs: Inputs,
    pub table: TableReader,
    pub lister: Lister,
    pub hosts: HostMeter,
    pub status: StatusReader,
    pub telemetry: Telemetry,
}

impl Service for Web {
    fn start(&self, _: Stop) -> Result<()> {
        let Some(address) = address(&self.inputs.config()) else { return Ok(()) };
        let listener = bind(address)?;
        let (network, ip) = (self.inputs.network(), address.ip());
        let assigned = network.links.iter().flat_map(|link| &link.addresses).any(|own| own.addr() == ip);
        if assigned || ip.is_unspecified() || ip.is_loopback() {
            tracing::info!("the status page is at http://{address}/");
        } else {
            tracing::warn!("admin.listen: the status page waits for an interface to get the address {ip}");
        }
        spawn_local(Rc::new(Site { web: self.clone(), address, listing: Mutex::new(()) }).serve(listener));
        Ok(())
    }

    fn must_restart(&self, old: &Config, new: &Config) -> bool {
        address(old) != address(new)
    }

    /// An address on the same port is not tried, because the old socket itself may be in its way.
    fn check(&self, old: &Config, new: &Config, _: &Network) -> Result<()> {
        let other_port = |new: &SocketAddr| address(old).is_none_or(|old| old.port() != new.port());
        address(new).filter(other_port).map_or(Ok(()), |new| bind(new).map(drop))
    }
}

fn address(config: &Config) -> Option<SocketAddr> {
    config.admin.as_ref().map(|admin| admin.listen)
}

fn bind(address: SocketAddr) -> Result<TcpListener> {
    let listen = || -> io::Result<_> {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
        socket.set_reuse_address(true)?;
        // At boot a LAN may get its address after the daemon starts. The option serves both families.
        socket.set_freebind_v4(true)?;
        socket.bind(&address.into())?;
        socket.listen(MAX_CONNECTIONS as i32)?;
        TcpListener::from_std(socket.into())
    };
    listen().with_context(|| format!("cannot serve the status page on {address}; change admin.listen"))
}

struct Site {
    web: Web,
    address: SocketAddr,
    /// A listing reads every flow, so one runs at a time.
    listing: Mutex<()>,
}

impl Site {
    async fn serve(self: Rc<Self>, listener: TcpListener) {
        let mut open = VecDeque::<(IpAddr, JoinHandle<()>)>::new();
        loop {
            yield_now().await;
            let Ok((stream, peer)) = listener.accept().await else {
                // Out of descriptors, most likely: let some close.
                sleep(Duration::from_millis(100)).await;
                continue;
            };
            let peer = peer.ip().to_canonical();
            if self.is_outsider(peer) {
                self.web.telemetry.refused(SERVICE, peer, "from_wan");
                continue;
            }
            open.retain(|(_, task)| !task.is_finished());
            // The oldest gives way, so that idle connections shut no scraper out.
            if open.len() >= MAX_CONNECTIONS
                && let Some((host, task)) = open.pop_front()
            {
                task.abort();
                self.web.telemetry.refused(SERVICE, host, "too_many_connections");
            }
            open.push_back((peer, spawn_local(self.clone().converse(stream, peer))));
        }
    }

    /// Only one of an uplink's own addresses in `admin.listen` opens the page to that side; a wildcard does not.
    fn is_outsider(&self, peer: IpAddr) -> bool {
        let (network, uplinks) = (self.web.inputs.network(), self.web.inputs.uplinks());
        let wans = || uplinks.iter().filter_map(Uplink::link);
        let is_inside = |link: &&Link| wans().all(|wan| wan.index != link.index);
        let routes = network.routes_to(peer);
        let is_own = |address| wans().flat_map(|wan| &wan.addresses).any(|own| own.addr() == address);
        let inside =
            routes.find(wans()).is_none() && routes.find(network.links.iter().filter(is_inside)).is_some();
        wans().next().is_some()
            && !(peer.is_loopback() || inside || is_own(peer) || is_own(self.address.ip()))
    }

    async fn converse(self: Rc<Self>, stream: TcpStream, peer: IpAddr) {
        let service = service_fn(|request: Request<Incoming>| async {
            let answer = self.answer(&request.into_parts().0).await;
            // Counted, but not shown: an open page would fill the monitor.
            let answer = answer.inspect(|_| self.web.telemetry.count_requests(SERVICE, 1));
            Ok::<_, Infallible>(answer.unwrap_or_else(|refusal| {
                self.web.telemetry.refused(SERVICE, peer, refusal.1);
                refusal.into_response()
            }))
        });
        let connection = http1::Builder::new()
            .keep_alive(false)
            .half_close(true)
            .max_buf_size(MAX_HEAD)
            .serve_connection(TokioIo::new(stream), service);
        match timeout(PATIENCE, connection).await {
            Ok(Err(error)) if error.is_parse() => self.web.telemetry.refused(SERVICE, peer, "malformed_http"),
            Err(_) => self.web.telemetry.refused(SERVICE, peer, "idle"),
            Ok(_) => {}
        }
    }

    async fn answer(&self, head: &Parts) -> Result<Response<String>, Refusal> {
        let config = self.web.inputs.config();
        let route = page::route(head, config.admin.as_ref().map_or(&[], |admin| &admin.names))?;
        self.contents(route).await.map_err(|error| {
            tracing::warn!("cannot serve {}: {error:#}", head.uri.path());
            Refusal(StatusCode::INTERNAL_SERVER_ERROR, "kernel_error", "See the daemon's log.")
        })
    }

    async fn contents(&self, route: Route) -> Result<Response<String>> {
        let status = || self.web.status.read();
        Ok(match route {
            Route::File(kind, contents) => page::response(kind, contents.to_owned()),
            Route::Status => page::response(page::JSON, serde_json::to_string(&status()?)?),
            Route::Mappings(search) => {
                page::response(page::JSON, serde_json::to_string(&self.find(&search).await?)?)
            }
            Route::Hosts(order) => {
                let all = self.web.hosts.rows().await?;
                page::response(page::JSON, serde_json::to_string(&Busiest::new(&all, order))?)
            }
            Route::Metrics => {
                let status = status()?;
                let text = self.web.table.read(|table| metrics::render(&status, table))?;
                page::response(metrics::CONTENT_TYPE, text)
            }
        })
    }

    async fn find(&self, search: &Search) -> io::Result<Found> {
        let _turn = self.listing.lock().await;
        let all = self.web.table.read(|table| Vec::from_iter(table.iter().map(|mapping| mapping.id)));
        let (mut ids, now) = (Vec::new(), Instant::now());
        for some in all.chunks(ROWS_PER_TURN) {
            self.web.table.read(|table| {
                let mappings = some.iter().filter_map(|&id| table.get(id));
                ids.extend(mappings.filter(|it| search.finds(|| MappingRow::new(it, now))).map(|it| it.id));
            });
            yield_now().await;
        }
        let mut rows = self.web.lister.failing_forwards(|it| search.finds(|| MappingRow::new(it, now)));
        let matches = rows.len() + ids.len();
        rows.truncate(Found::MAX_ROWS);
        ids.truncate(Found::MAX_ROWS - rows.len());
        let mut pages = self.web.lister.mappings_by_id(ids).await?;
        while let Some(page) = pages.next().await {
            rows.extend(page);
        }
        Ok(Found::new(matches, rows))
    }
}
