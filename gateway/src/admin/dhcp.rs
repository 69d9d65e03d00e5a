//! The PCP servers that DHCP has named, kept in `run_dir` so that they outlast the daemon but not a reboot.

use std::fs::{self, DirBuilder};
use std::io::{self, ErrorKind, Write};
use std::net::IpAddr;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

/// Each has its own lease, and so its own file.
#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Version {
    /// DHCPv4's option 158
    V4,
    /// DHCPv6's option 86
    V6,
}

/// RFC 7488 §1: a server belongs to the interface on which it was learned.
fn path(run_dir: &Path, interface: &str, version: Version) -> PathBuf {
    let number = match version {
        Version::V4 => 4,
        Version::V6 => 6,
    };
    run_dir.join(format!("dhcp{number}-{interface}.json"))
}

/// Replaces what an earlier lease said. A reader sees the old list or the new one, never a part.
pub fn save(run_dir: &Path, interface: &str, version: Version, servers: &[Vec<IpAddr>]) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(run_dir)?;
    let mut file = NamedTempFile::new_in(run_dir)?;
    file.write_all(&serde_json::to_vec(servers)?)?;
    file.persist(path(run_dir, interface, version))?;
    Ok(())
}

/// DHCPv4's servers, then DHCPv6's.
pub fn load(run_dir: &Path, interface: &str) -> io::Result<Vec<Vec<IpAddr>>> {
    let mut servers = Vec::new();
    for version in [Version::V4, Version::V6] {
        match fs::read(path(run_dir, interface, version)) {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            read => servers.extend(serde_json::from_slice::<Vec<_>>(&read?)?),
        }
    }
    Ok(servers)
}
