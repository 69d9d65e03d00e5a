//! The digest of the eBPF object's sources. gateway/build.rs includes this file too.

use std::path::Path;
use std::{fs, io};

use sha2::{Digest, Sha256};

/// The committed object, and the digest of what it was built from.
pub const OBJECT: &str = "gateway-ebpf/object/portgate.o";
pub const DIGEST: &str = "gateway-ebpf/object/sources.sha256";

/// The files, and the folders of Rust files, that decide the object.
pub const SOURCES: [&str; 5] = [
    "gateway-common/src",
    "gateway-ebpf/Cargo.lock",
    "gateway-ebpf/Cargo.toml",
    "gateway-ebpf/common/Cargo.toml",
    "gateway-ebpf/src",
];

/// What [`DIGEST`] should hold for the workspace at `root`.
pub fn of_sources(root: &Path) -> io::Result<String> {
    let mut hasher = Sha256::new();
    for source in SOURCES {
        add(&mut hasher, root, source)?;
    }
    Ok(hasher.finalize().iter().map(|byte| format!("{byte:02x}")).chain(["\n".into()]).collect())
}

fn add(hasher: &mut Sha256, root: &Path, name: &str) -> io::Result<()> {
    let path = root.join(name);
    if !path.is_dir() {
        let contents = fs::read(path)?;
        hasher.update(format!("{name} {}\n", contents.len()));
        hasher.update(contents);
        return Ok(());
    }
    let mut entries = fs::read_dir(path)?.collect::<io::Result<Vec<_>>>()?;
    entries.sort_by_key(fs::DirEntry::file_name);
    entries
        .iter()
        .filter(|entry| entry.path().is_dir() || entry.path().extension().is_some_and(|it| it == "rs"))
        .try_for_each(|entry| add(hasher, root, &format!("{name}/{}", entry.file_name().display())))
}
