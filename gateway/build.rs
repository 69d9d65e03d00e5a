//! Embeds the committed eBPF object, after checking that it was built from the sources beside it.

#[path = "../xtask/src/ebpf/digest.rs"]
mod digest;

use std::path::Path;
use std::{env, fs, io};

fn main() -> io::Result<()> {
    let root = Path::new("..");
    for input in digest::SOURCES.iter().chain(&[digest::DIGEST, digest::OBJECT]) {
        println!("cargo::rerun-if-changed={}", root.join(input).display());
    }
    if fs::read_to_string(root.join(digest::DIGEST)).ok() != Some(digest::of_sources(root)?) {
        println!("cargo::error={} is older than its sources: run `cargo xtask ebpf`", digest::OBJECT);
        return Ok(());
    }
    let out_dir = env::var_os("OUT_DIR").ok_or_else(|| io::Error::other("cargo did not set OUT_DIR"))?;
    fs::copy(root.join(digest::OBJECT), Path::new(&out_dir).join("portgate.o")).map(drop)
}
