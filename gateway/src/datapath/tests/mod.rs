//! Runs the real programs in the kernel, on packets that etherparse builds and checks.

mod packets;
mod rig;
mod translation;
