//! The services' tables of actions, arguments and state variables.

pub mod common_interface;
pub mod ip_connection;
