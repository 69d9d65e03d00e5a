//! Today's program keeps all that each release has promised.
//!
//! `tests/releases/list.txt` names the releases, and the folder of each holds what these same tests saw of
//! its program. So they need no git history. `cargo xtask test --record COMMIT` writes such a folder.

mod commands;
mod config;
#[allow(unused, reason = "it serves the upgrade tests too")]
mod flows;
mod http;
mod json;
mod list;
mod maps;
mod port_log;
mod recording;
mod scene;
mod store;
