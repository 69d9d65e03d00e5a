//! The services' tables of actions, arguments and state variables.

pub mod common_interface;
pub mod firewall_control;
pub mod ip_connection;
