//! Delivers events. Each subscription has a task of its own, so a dead subscriber delays only itself.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::{Duration, Instant};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpSocket;
use tokio::task::spawn_local;
use tokio::time::{sleep, timeout};
use uuid::Uuid;

use super::front::{FrontEnd, SERVICE};
use super::sockets::LanAddress;
use crate::upnp::{Callback, Event, Publisher, Reply, Sid, Source, SubscriptionRequest};

/// The pause before each event. It gathers a burst of changes, and lets a new subscriber note its SID.
const GATHERING: Duration = Duration::from_millis(50);
/// How long a subscriber has to take an event, over all its URLs (UDA §4.3.2).
const DELIVERY: Duration = Duration::from_secs(30);
/// How much of a subscriber's response is read, in bytes.
const MAX_RESPONSE: u64 = 4096;
const MAX_RESPONSE_HEADERS: usize = 32;

/// Wakes the subscriptions when the table, the connection or the policy changes.
pub async fn watch(front: Rc<FrontEnd>) {
    let (mut table, mut wan) = (front.table.changes(), front.wan.watch());
    let mut config = front.inputs.watch_config();
    loop {
        front.subscribers.update_id();
        front.subscribers.news.send_replace(());
        tokio::select! {
            _ = table.recv() => table = table.resubscribe(),
            _ = wan.changed() => {}
            _ = config.changed() => {}
        }
    }
}

/// A control point, and the address of ours that it called.
#[derive(Clone)]
pub struct Subscriber {
    pub front: Rc<FrontEnd>,
    pub lan: LanAddress,
    pub host: IpAddr,
}

impl Subscriber {
    /// The initial event waits for `answered`, since it must follow the response (UDA §4.1.2).
    pub fn request(
        self,
        request: (Publisher, SubscriptionRequest),
        answered: impl Future<Output = ()> + 'static,
    ) -> Reply {
        let (front, sid) = (Rc::clone(&self.front), Sid(Uuid::new_v4()));
        let (mut subscriptions, mut tasks) =
            (front.subscribers.subscriptions.borrow_mut(), front.subscribers.tasks.borrow_mut());
        let handled = subscriptions.handle(request, self.host, sid, Instant::now());
        if let Some(host) = handled.evicted {
            front.telemetry.refused(SERVICE, host, "too_many_subscriptions");
        }
        tasks.extract_if(|&sid, _| !subscriptions.contains(sid)).for_each(|(_, task)| task.abort());
        if subscriptions.contains(sid) {
            let task = spawn_local(async move {
                answered.await;
                self.publish(sid).await;
            });
            tasks.insert(sid, task.abort_handle());
        }
        handled.reply
    }

    async fn publish(&self, sid: Sid) {
        let FrontEnd { telemetry, subscribers, .. } = &*self.front;
        let mut news = subscribers.news.subscribe();
        news.mark_changed();
        while news.changed().await.is_ok() {
            sleep(GATHERING).await;
            news.mark_unchanged();
            let update_id = subscribers.update_id();
            let event = self.front.with_context(self.host, |context| {
                subscribers.subscriptions.borrow_mut().next_event(sid, &Source { context, update_id })
            });
            if let Some(event) = event
                && !self.deliver(&event).await
            {
                subscribers.subscriptions.borrow_mut().undelivered(sid);
                telemetry.refused(SERVICE, self.host, "event_undelivered");
            }
        }
    }

    async fn deliver(&self, event: &Event) -> bool {
        for callback in &event.callbacks {
            let patience = DELIVERY / event.callbacks.len() as u32;
            match timeout(patience, self.notify(event, callback))
                .await
                .unwrap_or_else(|late| Err(late.into()))
            {
                Ok(()) => return true,
                Err(error) => tracing::debug!("{} did not take an event: {error}", callback.address),
            }
        }
        false
    }

    /// Leaves by the interface that the subscription came in on, and so never by the WAN.
    async fn notify(&self, event: &Event, callback: &Callback) -> io::Result<()> {
        let socket = if self.host.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.bind_device(Some(self.lan.interface.as_bytes()))?;
        socket.bind(SocketAddr::new(self.lan.net.addr(), 0))?;
        let mut stream = socket.connect(callback.address).await?;
        stream.write_all(event.message(callback).as_bytes()).await?;
        let (mut stream, mut received) = (stream.take(MAX_RESPONSE), Vec::new());
        loop {
            let ended = stream.read_buf(&mut received).await? == 0;
            let mut headers = [httparse::EMPTY_HEADER; MAX_RESPONSE_HEADERS];
            let mut response = httparse::Response::new(&mut headers);
            if !response.parse(&received).is_ok_and(|head| head.is_partial()) || ended {
                return match response.code {
                    Some(200..300) => Ok(()),
                    status => Err(io::Error::other(format!("HTTP status {status:?}"))),
                };
            }
        }
    }
}
