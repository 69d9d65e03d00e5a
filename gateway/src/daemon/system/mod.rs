//! What the daemon does to its own process and to the host. No service uses any of it.

pub mod forwarding;
mod forwarding6;
pub mod heap;
mod linkdown;
mod note;
pub mod preflight;
pub mod privileges;
pub mod ruleset;
pub mod systemd;
