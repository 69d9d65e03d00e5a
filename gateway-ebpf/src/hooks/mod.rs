//! What each program does with a packet or a command. These are the only files that choose between features.

mod conntrack;
pub mod control;
pub mod detour;
mod emergency_sweep;
mod gate;
pub mod lan;
pub mod tc;
pub mod wan;
pub mod xdp;
