//! Runs the real programs in the kernel, on packets that etherparse builds and checks.

mod attaching;
mod bad_packets;
mod behaviour;
mod contract;
mod explicit;
mod fast_path;
mod features;
mod firewall6;
mod handover;
mod icmp;
mod model;
mod packets;
mod peer;
mod pool;
mod pressure;
mod races;
mod recount;
mod refresh;
mod resize;
mod rig;
mod sessions;
mod stack;
mod traffic;
mod translation;
mod wildcard;
