//! The releases that users may have.

use std::path::PathBuf;

use gateway::lab::cached_tool;

/// The commit of each release, the oldest first.
pub fn releases() -> impl Iterator<Item = &'static str> {
    include_str!("../../releases/list.txt").lines()
}

/// The release's own program, which `cargo xtask test --upgrade` and `--record` build from git.
pub fn program_of(release: &str) -> PathBuf {
    cached_tool(&format!("releases/{release}/portgate")).expect("`cargo xtask test --upgrade` builds it")
}
