//! What the programs remember, and the rules by which it changes. Packets and the daemon's commands share it.

pub mod connection;
pub mod filtering;
pub mod flow_cache;
pub mod mapping;
pub mod pool;
pub mod pool_addresses;
pub mod port_choice;
pub mod quota;
pub mod review;
pub mod revision;
pub mod session;
pub mod stand_in;
pub mod sweep;
pub mod uplink;
pub mod wildcard;
