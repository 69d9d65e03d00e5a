//! Asks a running daemon: one line of JSON to it, and one back or a line for each page.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use serde::de::DeserializeOwned;

use super::{CapturePart, Query};

/// Enough for a command to wait for one request upstream, and then to make its own.
pub const PATIENCE: Duration = Duration::from_secs(60);
const LONG_PATIENCE: Duration = Duration::from_secs(600);

#[derive(Debug, thiserror::Error)]
#[error("no daemon listens on {}; start one with `portgate run`", .0.display())]
pub struct NoDaemon(PathBuf);

pub fn socket_path(run_dir: &Path) -> PathBuf {
    run_dir.join("control.sock")
}

pub fn ask<T: DeserializeOwned>(run_dir: &Path, query: &Query) -> Result<T> {
    receive(&mut send(run_dir, query)?)
}

/// An answer that comes in pages, and ends with a null.
pub struct Pages(BufReader<UnixStream>);

impl Pages {
    pub fn ask(run_dir: &Path, query: &Query) -> Result<Self> {
        send(run_dir, query).map(Self)
    }

    pub fn next<T: DeserializeOwned>(&mut self) -> Result<Option<Vec<T>>> {
        receive(&mut self.0)
    }

    /// The next part of a capture, with its bytes.
    pub fn next_part(&mut self) -> Result<Option<(CapturePart, Vec<u8>)>> {
        let Some(part) = receive::<Option<CapturePart>>(&mut self.0)? else { return Ok(None) };
        let mut bytes = vec![0; part.len];
        self.0.read_exact(&mut bytes).context("the daemon has stopped")?;
        Ok(Some((part, bytes)))
    }

    /// Another handle on the socket, by which a second thread can end the answer.
    pub fn socket(&self) -> io::Result<UnixStream> {
        self.0.get_ref().try_clone()
    }

    pub fn all<T: DeserializeOwned>(mut self) -> Result<Vec<T>> {
        let pages = std::iter::from_fn(|| self.next().transpose());
        Ok(pages.collect::<Result<Vec<Vec<T>>>>()?.into_iter().flatten().collect())
    }
}

fn send(run_dir: &Path, query: &Query) -> Result<BufReader<UnixStream>> {
    let path = socket_path(run_dir);
    let mut stream = UnixStream::connect(&path).map_err(|error| match error.kind() {
        ErrorKind::NotFound | ErrorKind::ConnectionRefused => NoDaemon(path.clone()).into(),
        ErrorKind::PermissionDenied => {
            anyhow!("{} is for the administrator alone; run as root", path.display())
        }
        _ => anyhow!("cannot connect to {}: {error}", path.display()),
    })?;
    // These take as long as the kernel's tables are large.
    let is_long = matches!(query, Query::Reload | Query::DeleteSessions(_));
    stream.set_read_timeout(Some(if is_long { LONG_PATIENCE } else { PATIENCE }))?;
    // A busy daemon answers and hangs up without reading, so only the answer itself tells what happened.
    let _ = stream.write_all((serde_json::to_string(query)? + "\n").as_bytes());
    Ok(BufReader::new(stream))
}

fn receive<T: DeserializeOwned>(stream: &mut BufReader<UnixStream>) -> Result<T> {
    let mut line = Vec::new();
    stream.read_until(b'\n', &mut line).context("the daemon did not answer")?;
    ensure!(!line.is_empty(), "the daemon has stopped");
    let answer: Result<T, String> =
        serde_json::from_slice(&line).context("cannot read the daemon's answer")?;
    answer.map_err(anyhow::Error::msg)
}
