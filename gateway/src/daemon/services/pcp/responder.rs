//! Sends the PCP server's responses and notices, and counts the requests that they answer.

use std::rc::Rc;

use crate::admin::Subject;
use crate::daemon::core::socket::{Path, PathSocket};
use crate::daemon::core::telemetry::Telemetry;
use crate::pcp::server::{Notice, Reply};

#[derive(Clone)]
pub struct Responder {
    socket: Rc<PathSocket>,
    telemetry: Telemetry,
}

impl Responder {
    pub fn new(socket: Rc<PathSocket>, telemetry: Telemetry) -> Self {
        Self { socket, telemetry }
    }

    pub fn reply(&self, service: &'static str, reply: &Reply, path: Path, subject: impl FnOnce() -> Subject) {
        self.telemetry
            .decided(service, path.peer.ip(), reply.refusal, || subject().with_response(&reply.datagram));
        if self.socket.send(&reply.datagram, path).is_err() {
            self.telemetry.refused(service, path.peer.ip(), "send_failed");
        }
    }

    pub fn send(&self, notice: &Notice) {
        let Notice { link, source, destination, .. } = *notice;
        if let Err(error) =
            self.socket.send(&notice.datagram, Path { link, local: source, peer: destination })
        {
            tracing::debug!("cannot notify {destination} from {source}: {error}");
        }
    }
}
