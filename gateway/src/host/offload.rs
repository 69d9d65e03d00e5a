//! An interface's offloads, by the ethtool ioctl.
#![allow(unsafe_code)]

use std::net::UdpSocket;
use std::os::fd::AsRawFd;

use anyhow::{Result, ensure};
use nix::errno::Errno;

/// The values are the commands of `linux/ethtool.h` that set each offload.
#[derive(Clone, Copy, Debug)]
#[repr(u32)]
pub enum Offload {
    /// Leaving checksums unfinished on transmit.
    TxChecksum = 0x17,
    Tso = 0x1f,
    /// On a veth, this also lets the *peer* take XDP redirects. Set it while the link is up.
    Gro = 0x2c,
}

/// `struct ethtool_value`.
#[repr(C)]
struct Setting {
    command: u32,
    value: u32,
}

pub fn set_offload(name: &str, offload: Offload, on: bool) -> Result<()> {
    let mut setting = Setting { command: offload as u32, value: on.into() };
    let mut ifr_name = [0; libc::IFNAMSIZ];
    ensure!(name.len() < ifr_name.len(), "the name is too long");
    for (slot, byte) in ifr_name.iter_mut().zip(name.bytes()) {
        *slot = byte as libc::c_char;
    }
    let ifr_ifru = libc::__c_anonymous_ifr_ifru { ifru_data: (&raw mut setting).cast() };
    let mut request = libc::ifreq { ifr_name, ifr_ifru };
    let socket = UdpSocket::bind("0.0.0.0:0")?;
    // SAFETY: the request has a terminated name, and points to a live value of the layout that each
    // command of `Offload` expects.
    Errno::result(unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) })?;
    Ok(())
}
