//! The configuration file and its checks.

mod sections;

pub use sections::*;
