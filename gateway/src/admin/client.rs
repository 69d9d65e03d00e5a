//! Asks a running daemon: one line of JSON each way.

use std::io::{BufReader, ErrorKind, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, anyhow};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::Query;

/// Enough for a command to wait for one request upstream, and then to make its own.
pub const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Debug, thiserror::Error)]
#[error("no daemon listens on {}; start one with `portgate run`", .0.display())]
pub struct NoDaemon(PathBuf);

pub fn socket_path(run_dir: &Path) -> PathBuf {
    run_dir.join("control.sock")
}

pub fn ask<T: DeserializeOwned>(run_dir: &Path, query: &Query) -> anyhow::Result<T> {
    let path = socket_path(run_dir);
    let mut stream = UnixStream::connect(&path).map_err(|error| match error.kind() {
        ErrorKind::NotFound | ErrorKind::ConnectionRefused => NoDaemon(path.clone()).into(),
        ErrorKind::PermissionDenied => {
            anyhow!("{} is for the administrator alone; run as root", path.display())
        }
        _ => anyhow!("cannot connect to {}: {error}", path.display()),
    })?;
    stream.set_read_timeout(Some(PATIENCE))?;
    // A busy daemon answers and hangs up without reading, so only the answer itself tells what happened.
    let _ = writeln!(stream, "{}", serde_json::to_string(query)?);
    let mut reader = serde_json::Deserializer::from_reader(BufReader::new(stream));
    let answer = Result::<T, String>::deserialize(&mut reader).context("the daemon did not answer")?;
    answer.map_err(anyhow::Error::msg)
}
