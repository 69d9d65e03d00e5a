//! Finds the `portgate` program to measure.

use std::env;
use std::os::unix::fs::PermissionsExt;
use std::path::{self, Path, PathBuf};

use anyhow::Result;
use gateway::lab::ConfigError;

/// The one that is named, or else the one beside the rig, or else the one on the path.
pub fn portgate(named: Option<&Path>) -> Result<PathBuf> {
    let runs =
        |file: &PathBuf| file.metadata().is_ok_and(|it| it.is_file() && it.permissions().mode() & 0o111 != 0);
    let (found, advice) = if let Some(named) = named {
        (Some(named.to_owned()).filter(runs), format!("{} is not a program", named.display()))
    } else {
        let path = env::var_os("PATH").unwrap_or_default();
        let on_path = env::split_paths(&path).map(|folder| folder.join("portgate"));
        let found = [env::current_exe()?.with_file_name("portgate")].into_iter().chain(on_path).find(runs);
        let advice = "there is no portgate beside this program or on the path: install the crate `gateway` too, \
                      or name the program with --portgate";
        (found, advice.into())
    };
    Ok(path::absolute(found.ok_or(ConfigError(advice))?)?)
}
