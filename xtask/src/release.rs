//! Builds the programs of past releases from the git history, and keeps them in the cache.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::system;

/// Holds `list.txt`, with the commit of one release on each line, and a folder of recordings for each.
const RELEASES: &str = "gateway/tests/releases";

pub fn build_all() -> Result<()> {
    list()?.lines().try_for_each(build)
}

/// Builds a release, and makes the folder into which the tests record it.
pub fn prepare_recording(commit: &str) -> Result<()> {
    ensure!(list()?.lines().any(|it| it == commit), "{commit} is no release: add it to {RELEASES}/list.txt");
    require_commit(commit)?;
    build(commit)?;
    let folder = system::workspace_root().join(RELEASES).join(commit);
    fs::create_dir_all(&folder)?;
    let sample = system::output(git().arg("show").arg(format!("{commit}:deploy/portgate.toml")))?;
    Ok(fs::write(folder.join("sample.toml"), sample)?)
}

fn list() -> Result<String> {
    let path = system::workspace_root().join(RELEASES).join("list.txt");
    fs::read_to_string(&path).with_context(|| format!("cannot read {}", path.display()))
}

/// Leaves the release's program in the cache as `releases/COMMIT/portgate`, unless it is there.
fn build(commit: &str) -> Result<()> {
    let folder = system::cache_dir()?.join("releases").join(commit);
    let program = folder.join("portgate");
    if program.exists() {
        return Ok(());
    }
    require_commit(commit)?;
    eprintln!("Building the release {commit}");
    fs::create_dir_all(&folder)?;
    let work = tempfile::tempdir_in(&folder)?;
    system::run(git().args(["archive", commit, "--output"]).arg(work.path().join("source.tar")))?;
    // With the time of the commit, the files would look older than what another release left built.
    system::run(Command::new("tar").args(["--extract", "--touch", "--file=source.tar"]).current_dir(&work))?;
    // The work folder goes, and so the program appears whole, or not at all.
    let built = work.path().join("copy");
    fs::copy(compile(work.path())?, &built)?;
    Ok(fs::rename(built, program)?)
}

/// Compiles in today's build folder, where the dependencies that the release shares with today are built already.
fn compile(source: &Path) -> Result<PathBuf> {
    let metadata = system::output(system::cargo().args(["metadata", "--no-deps", "--format-version=1"]))?;
    let metadata: serde_json::Value = serde_json::from_str(&metadata)?;
    let build_dir = metadata["build_directory"].as_str().context("cargo names no build folder")?;
    let mut cargo = system::cargo();
    cargo.env("CARGO_BUILD_BUILD_DIR", build_dir).env("CARGO_INCREMENTAL", "0");
    // Cargo files what a wrapper builds under other hashes, so the release's crates do not displace today's.
    cargo.env("RUSTC_WORKSPACE_WRAPPER", "env");
    // With a test among the targets, the dependencies get the same features as for today's tests.
    cargo.args(["build", "--locked", "--workspace", "--bin=portgate", "--test=guest"]);
    cargo
        .arg("--manifest-path")
        .arg(source.join("Cargo.toml"))
        .arg("--target-dir")
        .arg(source.join("target"));
    system::run(&mut cargo)?;
    Ok(source.join("target/debug/portgate"))
}

fn require_commit(commit: &str) -> Result<()> {
    system::install_packages(&["git"])?;
    ensure!(
        system::succeeds(git().args(["cat-file", "-e"]).arg(format!("{commit}^{{commit}}"))),
        "the release {commit} is not in this folder's git history: run `git fetch --unshallow`, or use a full clone"
    );
    Ok(())
}

fn git() -> Command {
    let mut git = Command::new("git");
    git.current_dir(system::workspace_root());
    git
}
