//! What the programs remember, and the rules by which it changes. Packets and the daemon's commands share it.

pub mod account;
pub mod attendance;
pub mod budget;
pub mod connection;
pub mod filtering;
pub mod flood;
pub mod mapping;
pub mod passing;
pub mod pool;
pub mod pool_addresses;
pub mod port_choice;
pub mod port_count;
pub mod queue;
pub mod removal;
pub mod review;
pub mod revision;
pub mod room;
pub mod scarcity;
pub mod session;
pub mod sharing;
pub mod stand_in;
pub mod sweep;
pub mod uplink;
pub mod wildcard;
