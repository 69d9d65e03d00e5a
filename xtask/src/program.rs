//! Builds one of the workspace's programs.

use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};

use crate::system;

/// Builds the program with a cargo profile, and returns where cargo put it.
pub fn build(name: &str, profile: &str) -> Result<PathBuf> {
    let mut cargo = system::cargo();
    cargo.args(["build", "--bin", name, "--profile", profile]);
    executable(name, cargo)
}

/// The same for a test target.
pub fn build_test(name: &str) -> Result<PathBuf> {
    let mut cargo = system::cargo();
    cargo.args(["test", "--no-run", "--test", name]);
    executable(name, cargo)
}

/// Runs a cargo command that builds the program `name`, and returns where cargo put it.
pub fn executable(name: &str, mut cargo: Command) -> Result<PathBuf> {
    cargo.args(["--locked", "--workspace"]);
    let messages = system::output(cargo.arg("--message-format=json-render-diagnostics"))?;
    messages
        .lines()
        .filter_map(|line| serde_json::from_str::<serde_json::Value>(line).ok())
        .filter(|message| message["target"]["name"] == name)
        .find_map(|message| message["executable"].as_str().map(PathBuf::from))
        .context("cargo built no program")
}
