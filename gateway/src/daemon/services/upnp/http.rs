//! Serves descriptions, control and subscriptions over HTTP on one LAN address.

use std::cell::Cell;
use std::convert::Infallible;
use std::error::Error;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use http::{Request, StatusCode};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::body::{Body, Incoming};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::{spawn_local, yield_now};
use tokio::time::{sleep, timeout};

use super::connections::Turns;
use super::events::Subscriber;
use super::front::{FrontEnd, SERVICE};
use super::sockets::{self, LanAddress};
use crate::admin::Subject;
use crate::daemon::core::fair_queue::{FairQueue, Steering};
use crate::table::Outcome;
use crate::upnp::{Counter, Invocation, MAX_BODY, Reply, Resolved, Route, Step, route};

/// The longest request line and headers, in bytes.
const MAX_HEAD: usize = 8 * 1024;
const MAX_HEADERS: usize = 64;
/// How long a client may take over a head, and again over a body. It also ends idle connections.
const READ_TIMEOUT: Duration = Duration::from_secs(10);
/// The pause after a failed accept, which would fail again at once when no descriptor is left.
const ACCEPT_BACKOFF: Duration = Duration::from_millis(100);

/// Accepts connections for as long as it is polled.
pub async fn serve(front: &Rc<FrontEnd>, lan: &LanAddress, listener: &Rc<TcpListener>) {
    let local = SocketAddr::new(lan.net.addr(), front.port);
    let at = lan.clone();
    let mut queues = FairQueue::new(listener.clone(), Steering::Unicast, move || {
        sockets::listener(&at, local.port(), true)
    });
    loop {
        match queues.next(TcpListener::poll_accept).await {
            Ok((stream, peer)) => {
                queues.charge(peer.ip().into());
                let client = Client {
                    front: Rc::clone(front),
                    lan: lan.clone(),
                    peer: peer.ip(),
                    turns: front.connections.borrow_mut().turns(peer.ip()),
                    open: watch::Sender::new(()),
                };
                let task = spawn_local(client.serve(stream));
                let evicted = front.connections.borrow_mut().admit(peer.ip(), task.abort_handle());
                if let Some(host) = evicted {
                    front.telemetry.refused(SERVICE, host, "too_many_connections");
                }
                // Lets a request that has arrived be served, and an evicted socket be closed, before the next.
                yield_now().await;
            }
            Err(error) => {
                tracing::debug!("cannot accept on {local}: {error}");
                sleep(ACCEPT_BACKOFF).await;
            }
        }
    }
}

/// One connection.
struct Client {
    front: Rc<FrontEnd>,
    lan: LanAddress,
    peer: IpAddr,
    turns: Rc<Turns>,
    /// Its receivers learn when the connection ends.
    open: watch::Sender<()>,
}

impl Client {
    async fn serve(self, stream: TcpStream) {
        let used = Cell::new(false);
        let service = service_fn(|request| async {
            used.set(true);
            self.turns.take().await;
            let reply = self.reply(request).await;
            Ok::<_, Infallible>(reply.into_response(&self.front.device))
        });
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(READ_TIMEOUT)
            .max_header_size(MAX_HEAD)
            .max_headers(MAX_HEADERS)
            .max_buf_size(MAX_HEAD + MAX_BODY)
            // Small clients shut their side down after the request, and match header names by case.
            .half_close(true)
            .title_case_headers(true)
            .serve_connection(TokioIo::new(stream), service);
        match connection.await {
            Err(error) if error.is_parse_too_large() => self.refused("head_too_long"),
            Err(error) if error.is_parse() => self.refused("malformed_http"),
            Err(error) if error.is_timeout() && !used.get() => self.refused("idle"),
            Err(error) if is_write_timeout(&error) => self.refused("slow_reader"),
            // Any other error is the client hanging up, or a kept-alive connection running out.
            Ok(()) | Err(_) => {}
        }
    }

    fn refused(&self, reason: &'static str) {
        self.front.telemetry.refused(SERVICE, self.peer, reason);
    }

    async fn reply(&self, request: Request<Incoming>) -> Reply {
        let (head, body) = request.into_parts();
        let local = SocketAddr::new(self.lan.net.addr(), self.front.port);
        let reply = match route(&self.front.device, &head, local) {
            Route::Reply(reply) => reply,
            Route::Subscription(request) => {
                let subscriber =
                    Subscriber { front: Rc::clone(&self.front), lan: self.lan.clone(), host: self.peer };
                let mut open = self.open.subscribe();
                subscriber.request(request, async move { while open.changed().await.is_ok() {} })
            }
            Route::Invoke(invocation) => match read(body).await {
                Ok(body) => {
                    let (reply, outcome) = self.invoke(invocation, &body, Resolved::default()).await;
                    let subject = || Subject::of_call(invocation.name(), &body);
                    return self.decided(reply, || outcome.iter().fold(subject(), Subject::with_outcome));
                }
                Err(reply) => reply,
            },
        };
        self.decided(reply, || {
            Subject::named(&format!("{:.16} {:.64}", head.method.as_str(), head.uri.path()))
        })
    }

    fn decided(&self, reply: Reply, subject: impl FnOnce() -> Subject) -> Reply {
        let subject = || Subject { error: reply.error(), ..subject() };
        self.front.telemetry.decided(SERVICE, self.peer, reply.refusal, subject);
        reply
    }

    /// The outcome is the table's, if the action went there.
    async fn invoke(
        &self,
        invocation: Invocation,
        body: &[u8],
        mut resolved: Resolved,
    ) -> (Reply, Option<Outcome>) {
        let step =
            self.front.with_context(self.peer, |context| invocation.run(body, resolved.clone(), context));
        match step {
            Step::Reply(reply) => (reply, None),
            Step::Resolve(names) => {
                let resolved = self.front.resolver.resolve(self.peer, names).await;
                Box::pin(self.invoke(invocation, body, resolved)).await
            }
            Step::Confirm(address) => {
                let network = self.front.inputs.network();
                let is_sibling =
                    self.front.siblings.confirm(&network, self.lan.index, self.peer, address).await;
                resolved.siblings.push((address, is_sibling));
                Box::pin(self.invoke(invocation, body, resolved)).await
            }
            Step::Submit(command, pending) => {
                let outcome = self.front.table.submit(command).await;
                (pending.reply(outcome.clone()), Some(outcome))
            }
            Step::Count(counter, invocation) => (invocation.counted(self.total(counter)), None),
            Step::Inspect(protocol, endpoint, pending) => {
                let packets = self.front.datapath.with(|it| it.pinhole_packets(protocol, endpoint));
                (pending.reply(packets), None)
            }
            Step::Switch(connection, invocation) => {
                (invocation.switched(self.front.wan.switch(connection)), None)
            }
        }
    }

    fn total(&self, counter: Counter) -> Option<u64> {
        let traffic = self.front.datapath.report().ok()?.traffic;
        Some(match counter {
            Counter::BytesSent => traffic.bytes_sent,
            Counter::BytesReceived => traffic.bytes_received,
            Counter::PacketsSent => traffic.packets_sent,
            Counter::PacketsReceived => traffic.packets_received,
        })
    }
}

fn is_write_timeout(error: &hyper::Error) -> bool {
    let cause = error.source().and_then(|cause| cause.downcast_ref::<io::Error>());
    cause.is_some_and(|cause| cause.kind() == io::ErrorKind::TimedOut)
}

/// hyper decodes chunks, and sends `100 Continue` when the body is first polled.
async fn read(body: Incoming) -> Result<Bytes, Reply> {
    let too_long = || Reply::refuse(StatusCode::PAYLOAD_TOO_LARGE, "body_too_long");
    if body.size_hint().lower() > MAX_BODY as u64 {
        return Err(too_long());
    }
    match timeout(READ_TIMEOUT, Limited::new(body, MAX_BODY).collect()).await {
        Ok(Ok(body)) => Ok(body.to_bytes()),
        Ok(Err(error)) if error.is::<LengthLimitError>() => Err(too_long()),
        Ok(Err(_)) => Err(Reply::refuse(StatusCode::BAD_REQUEST, "malformed_http")),
        Err(_) => Err(Reply::refuse(StatusCode::REQUEST_TIMEOUT, "slow_body")),
    }
}
