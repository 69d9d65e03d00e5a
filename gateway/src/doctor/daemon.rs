//! Whether the daemon answers. One that is stopped or stuck must not hold the examination up.

use std::path::Path;
use std::sync::mpsc;
use std::time::Duration;
use std::{fs, thread};

use caps::{CapSet, Capability};
use nix::sys::socket::{getsockopt, sockopt};
use socket2::{Domain, SockAddr, Socket, Type};

use super::{Check, Finding};
use crate::admin::{self, NoDaemon, Query, Status};
use crate::config::{Config, DatapathMode};

const CHECK: Check = Check("daemon");
/// A daemon answers in milliseconds, unless a reload has it wait for the kernel's verifier.
const PATIENCE: Duration = Duration::from_secs(10);
const POLL: Duration = Duration::from_millis(500);

pub enum Answer {
    Serves(Box<Status>),
    Absent,
    /// A signal has stopped this process.
    Stopped(i32),
    Stuck,
    /// The control socket is the administrator's alone.
    Denied(anyhow::Error),
    Failed(anyhow::Error),
}

impl Answer {
    pub fn ask(run_dir: &Path) -> Self {
        let ((sender, answers), folder) = (mpsc::channel(), run_dir.to_owned());
        thread::spawn(move || _ = sender.send(admin::ask::<Status>(&folder, &Query::Status)));
        for _ in 0..PATIENCE.as_millis() / POLL.as_millis() {
            match answers.recv_timeout(POLL) {
                Ok(Ok(status)) => return Self::Serves(status.into()),
                Ok(Err(error)) if error.is::<NoDaemon>() => return Self::Absent,
                Ok(Err(error)) if !is_privileged() => return Self::Denied(error),
                Ok(Err(error)) => return Self::Failed(error),
                Err(_) if let Some(process) = stopped_process(run_dir) => return Self::Stopped(process),
                Err(_) => {}
            }
        }
        Self::Stuck
    }

    pub fn status(&self) -> Option<&Status> {
        if let Self::Serves(status) = self { Some(status) } else { None }
    }

    /// What has the daemon read the file and the network, and set the kernel up again. It ends no flow.
    pub fn remedy(&self) -> &'static str {
        match self {
            Self::Serves(_) => "restart portgate",
            Self::Absent => "start the daemon",
            _ => "have the daemon answer again",
        }
    }

    /// `translates` is whether the kernel has all the programs; `None` if some are left, or if that is not known.
    pub fn finding(&self, translates: Option<bool>, config: Option<&Config>) -> Finding {
        let has_fast_path = config.is_some_and(|it| {
            it.datapath.mode != DatapathMode::Tc && (it.changes_packets() || it.firewall6.enabled)
        });
        let rules =
            if has_fast_path { ", and a new nftables rule does not reach flows on a fast path" } else { "" };
        let without = |state: &str| match translates {
            Some(true) => {
                format!(
                    "{state}: the kernel goes on translating, but no port can be opened or renewed{rules}"
                )
            }
            Some(false) => format!("{state}, and nothing is translated"),
            None => format!("{state}: no port can be opened or renewed{rules}"),
        };
        let restart = "run `systemctl restart portgate`, which ends no flow";
        match self {
            Self::Serves(status) if status.terminated => terminated(),
            Self::Serves(status) => CHECK.ok(format!("portgate {} serves", status.version)),
            Self::Absent => CHECK.fault(
                without("not running"),
                "run `systemctl start portgate`, or `portgate run`; `journalctl -u portgate` says why it ended",
            ),
            Self::Stopped(process) => {
                CHECK.fault(without("stopped by a signal"), format!("run `kill -CONT {process}`"))
            }
            Self::Stuck => CHECK.fault(
                without(&format!("no answer within {} s", PATIENCE.as_secs())),
                format!("unless it is just starting or reloading, {restart}"),
            ),
            Self::Denied(error) => CHECK.fault(format!("{error:#}"), "run `sudo portgate doctor`"),
            Self::Failed(error) => CHECK.fault(format!("{error:#}"), format!("if that lasts, {restart}")),
        }
    }
}

pub fn terminated() -> Finding {
    CHECK.fault(
        "a UPnP control point has ended the connection, and nothing is forwarded",
        "restart portgate; upnp.administrators says who may do this",
    )
}

/// Whether this process may ask the kernel about its programs, as one that may ask the daemon can.
pub fn is_privileged() -> bool {
    caps::has_cap(None, CapSet::Effective, Capability::CAP_NET_ADMIN).unwrap_or(false)
}

/// The kernel accepts a connection for a process that does not run, and names that process.
fn stopped_process(run_dir: &Path) -> Option<i32> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None).ok()?;
    socket.connect(&SockAddr::unix(admin::socket_path(run_dir)).ok()?).ok()?;
    let process = getsockopt(&socket, sockopt::PeerCredentials).ok()?.pid();
    fs::read_to_string(format!("/proc/{process}/status")).ok()?.contains("\nState:\tT").then_some(process)
}
