//! The committed eBPF objects, and the digests of their sources. The build scripts that embed them include this file too.

use std::path::Path;
use std::{env, fs, io};

use sha2::{Digest, Sha256};

pub struct Object {
    /// The crate, which has the object and its digest in its folder `object`.
    pub folder: &'static str,
    /// The name of its program.
    pub name: &'static str,
    /// The files, and the folders of Rust files, that decide the object.
    sources: &'static [&'static str],
}

pub const DATA_PATH: Object = Object {
    folder: "gateway-ebpf",
    name: "portgate",
    sources: &[
        "gateway-common/src",
        "gateway-ebpf/Cargo.lock",
        "gateway-ebpf/Cargo.toml",
        "gateway-ebpf/common/Cargo.toml",
        "gateway-ebpf/src",
    ],
};

/// The benchmark's own XDP programs.
pub const RIG: Object = Object {
    folder: "xtask/bench-ebpf",
    name: "bench",
    sources: &["xtask/bench-ebpf/Cargo.lock", "xtask/bench-ebpf/Cargo.toml", "xtask/bench-ebpf/src"],
};

impl Object {
    pub fn file(&self) -> String {
        format!("{}/object/{}.o", self.folder, self.name)
    }

    pub fn digest_file(&self) -> String {
        format!("{}/object/sources.sha256", self.folder)
    }

    /// What the digest's file should hold for the workspace at `root`.
    pub fn digest(&self, root: &Path) -> io::Result<String> {
        let mut hasher = Sha256::new();
        for source in self.sources {
            add(&mut hasher, root, source)?;
        }
        Ok(hasher.finalize().iter().map(|byte| format!("{byte:02x}")).chain(["\n".into()]).collect())
    }

    /// For a build script: copies the object to `OUT_DIR`, or fails the build if it is stale.
    #[allow(dead_code, reason = "xtask builds the objects, and embeds none")]
    pub fn embed(&self, root: &Path) -> io::Result<()> {
        let (file, digest_file) = (self.file(), self.digest_file());
        for input in self.sources.iter().chain(&[&*file, &*digest_file]) {
            println!("cargo::rerun-if-changed={}", root.join(input).display());
        }
        if fs::read_to_string(root.join(digest_file)).ok() != Some(self.digest(root)?) {
            println!("cargo::error={file} is older than its sources: run `cargo xtask ebpf`");
            return Ok(());
        }
        let out_dir = env::var_os("OUT_DIR").ok_or_else(|| io::Error::other("cargo did not set OUT_DIR"))?;
        fs::copy(root.join(file), Path::new(&out_dir).join(format!("{}.o", self.name))).map(drop)
    }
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
