//! The keeper's side of its socket.

use std::io::{self, BufReader, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::{process, thread};

use anyhow::{Result, bail};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, poll};

use super::carriers::Carriers;
use super::lab::KeptLab;
use super::occupants::{Janitor, end_occupants};
use super::{Answer, Request, address, admit};
use crate::config::ConfigError;
use crate::lab::{TopologyFile, require_root};

/// How often the keeper reaps the daemons that were killed by hand.
const TICK_MS: u16 = 250;

/// The owner of a kept lab.
pub struct Keeper {
    name: String,
    lab: KeptLab,
    carriers: Carriers,
    janitor: Janitor,
    listener: UnixListener,
}

impl Keeper {
    /// Claims the name, then builds the lab. If `patron` closes meanwhile, or `lab down` comes, the process ends at once,
    /// and the kernel removes what there is of the lab.
    pub fn new(name: &str, file: TopologyFile, program: &Path, patron: BorrowedFd) -> Result<Self> {
        require_root()?;
        // Each host and each link takes two descriptors.
        crate::lab::allow_many_descriptors()?;
        let listener = match UnixListener::bind_addr(&address(name)?) {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => {
                bail!(
                    "the lab '{name}' is up already: run `portgate lab down --name {name}`, or pick another --name"
                )
            }
            other => other?,
        };
        let (built, building) = io::pipe()?;
        let lab = thread::scope(|scope| {
            let _building = building;
            scope.spawn(|| attend_start(&listener, patron, built.as_fd()));
            KeptLab::start(file, program)
        })?;
        let carriers = Carriers::watch(&lab.lab)?;
        Ok(Self { name: name.into(), lab, carriers, janitor: Janitor::start(name, program)?, listener })
    }

    /// Answers commands until one takes the lab down.
    pub fn serve(mut self) -> Result<()> {
        loop {
            let [is_asked, _] = readable([self.listener.as_fd(), self.carriers.as_fd()]);
            self.carriers.follow(&self.lab.lab);
            self.lab.reap();
            let Some((stream, request)) = is_asked.then(|| accept(&self.listener)).flatten() else {
                continue;
            };
            let answer = match request {
                Request::Describe => Ok(Answer::Kept(self.lab.describe(&self.name).into())),
                Request::Restart { host } => self.lab.restart(&host).map(|()| Answer::Done),
                Request::Cut { link, host, is_cut } => {
                    self.lab.set_cut(&link, host.as_deref(), is_cut).map(|()| Answer::Done)
                }
                // The stream closes last, which tells the caller that all is gone.
                Request::Down => return self.take_down(),
            };
            let failed = |error: anyhow::Error| Answer::Failed {
                error: format!("{error:#}"),
                is_bad_config: error.is::<ConfigError>(),
            };
            reply(&stream, &answer.unwrap_or_else(failed));
        }
    }

    fn take_down(mut self) -> Result<()> {
        self.janitor.dismiss();
        self.lab.end_commands();
        end_occupants(self.lab.lab.hosts.values())
    }
}

/// Answers for the keeper until `built` closes.
fn attend_start(listener: &UnixListener, patron: BorrowedFd, built: BorrowedFd) {
    loop {
        match readable([built, patron, listener.as_fd()]) {
            [true, ..] => return,
            [_, true, _] => process::exit(1),
            [_, _, true] => match accept(listener) {
                Some((_stream, Request::Down)) => {
                    let _ = write!(io::stdout(), "`lab down` ended the lab before it was up");
                    process::exit(1)
                }
                Some((stream, _)) => reply(&stream, &Answer::Starting { starting: process::id() }),
                None => {}
            },
            _ => {}
        }
    }
}

/// Waits for a tick at most. A descriptor whose other end has closed counts as readable.
fn readable<const N: usize>(descriptors: [BorrowedFd; N]) -> [bool; N] {
    let mut descriptors = descriptors.map(|descriptor| PollFd::new(descriptor, PollFlags::POLLIN));
    while poll(&mut descriptors, TICK_MS) == Err(Errno::EINTR) {}
    descriptors.map(|descriptor| descriptor.any() == Some(true))
}

fn accept(listener: &UnixListener) -> Option<(UnixStream, Request)> {
    let (stream, _) = listener.accept().ok()?;
    admit(&stream).ok()?;
    let request = serde_json::from_reader(BufReader::new(&stream)).ok()?;
    Some((stream, request))
}

/// The caller may have gone.
fn reply(mut stream: &UnixStream, answer: &Answer) {
    let _ = serde_json::to_vec(answer).map(|answer| stream.write_all(&answer));
}
