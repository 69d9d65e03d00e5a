//! What the daemon and the eBPF programs must agree on.
#![no_std]
