//! Builds one of the workspace's programs.

use std::path::PathBuf;

use anyhow::{Context, Result};

use crate::system;

/// Builds the program with a cargo profile, and returns where cargo put it.
pub fn build(name: &str, profile: &str) -> Result<PathBuf> {
    let mut cargo = system::cargo();
    cargo.args(["build", "--locked", "--workspace", "--bin", name, "--profile", profile]);
    let messages = system::output(cargo.arg("--message-format=json-render-diagnostics"))?;
    messages
        .lines()
        .filter_map(|line| serde_json::from_str::<serde_json::Value>(line).ok())
        .find_map(|message| message["executable"].as_str().map(PathBuf::from))
        .context("cargo built no program")
}
