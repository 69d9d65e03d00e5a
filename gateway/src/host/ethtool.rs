//! A device's offloads and queues, by the ethtool ioctl. The commands and their layouts are in `linux/ethtool.h`.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::AsRawFd;

use nix::errno::Errno;
use socket2::{Domain, Socket, Type};
use zerocopy::IntoBytes;

use super::raw::until_nul;

const GET_DRIVER: u32 = 0x03;
const GET_STRINGS: u32 = 0x1b;
const GET_FEATURES: u32 = 0x3a;
const GET_CHANNELS: u32 = 0x3c;
const FEATURE_NAMES: u32 = 4;
const STRING_WORDS: usize = 8;
/// Linux has 64 features, and a mask of them is one word of that size.
const MOST_FEATURES: usize = 256;
/// The drivers that take a redirect only on a CPU whose number is below their count of channels.
const LIMITED_BY_CHANNELS: &[&str] = &["i40e", "mlx5_core"];

/// The values are the commands that set each offload.
#[derive(Clone, Copy, Debug)]
#[repr(u32)]
pub enum Offload {
    /// Leaving checksums unfinished on transmit.
    TxChecksum = 0x17,
    Tso = 0x1f,
    /// On a veth, this also lets the *peer* take XDP redirects. Set it while the link is up.
    Gro = 0x2c,
}

/// What a device does to packets that the fast path must know of.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Offloads {
    /// `rx-vlan-offload`: a frame may have lost its tag before XDP sees it.
    pub strips_vlans: bool,
    /// Some drivers refuse XDP while this is on.
    pub has_lro: bool,
    /// It segments IPv4 in IPv6 itself.
    pub segments_tunnels: bool,
    /// It takes XDP redirects only on CPUs whose number is below this one.
    pub redirect_cpus: Option<u32>,
}

pub fn set_offload(name: &str, offload: Offload, on: bool) -> anyhow::Result<()> {
    // SAFETY: each command of `Offload` takes one word.
    Ok(unsafe { Ethtool::new()?.ask(name, &mut [offload as u32, on.into()]) }?)
}

/// Asks about the devices of the namespace that it was made in.
pub(super) struct Ethtool(Socket);

impl Ethtool {
    pub fn new() -> io::Result<Self> {
        Socket::new(Domain::IPV4, Type::DGRAM, None).map(Self)
    }

    /// A device that has gone, or does not answer, has none.
    pub fn offloads(&self, name: &str) -> Offloads {
        let active = self.active_features(name).unwrap_or_default();
        let is_on = |feature: &str| active.iter().any(|it| it == feature);
        Offloads {
            strips_vlans: is_on("rx-vlan-hw-parse"),
            has_lro: is_on("rx-lro"),
            segments_tunnels: is_on("tx-ipxip6-segmentation"),
            redirect_cpus: self
                .driver(name)
                .ok()
                .and_then(|driver| redirect_cpus(&driver, || self.channels(name))),
        }
    }

    fn active_features(&self, name: &str) -> io::Result<Vec<String>> {
        const BLOCKS: usize = MOST_FEATURES / 32;
        let (mut names, mut states) = (vec![0; 3 + MOST_FEATURES * STRING_WORDS], [0; 2 + 4 * BLOCKS]);
        (names[0], names[1], states[0], states[1]) =
            (GET_STRINGS, FEATURE_NAMES, GET_FEATURES, BLOCKS as u32);
        // SAFETY: each request has room for more features than the kernel has.
        unsafe { self.ask(name, &mut names).and_then(|()| self.ask(name, &mut states)) }?;
        // The third word of each block has the features that are active.
        let is_active = |number: usize| states[2 + number / 32 * 4 + 2] >> (number % 32) & 1 != 0;
        let names = names[3..].chunks(STRING_WORDS).enumerate().filter(|&(number, _)| is_active(number));
        Ok(names.map(|(_, name)| until_nul(name.as_bytes())).collect())
    }

    fn driver(&self, name: &str) -> io::Result<String> {
        let mut request = [0; 49];
        request[0] = GET_DRIVER;
        // SAFETY: the request has the size of `struct ethtool_drvinfo`.
        unsafe { self.ask(name, &mut request) }?;
        Ok(until_nul(request[1..=STRING_WORDS].as_bytes()))
    }

    /// How many pairs of queues the device uses.
    fn channels(&self, name: &str) -> io::Result<u32> {
        let mut request = [GET_CHANNELS, 0, 0, 0, 0, 0, 0, 0, 0];
        // SAFETY: the request has the size of `struct ethtool_channels`.
        unsafe { self.ask(name, &mut request) }?;
        let [.., combined] = request;
        Ok(combined)
    }

    /// # Safety
    /// `request` begins with a command, and has room for all that the command reads and writes.
    unsafe fn ask(&self, name: &str, request: &mut [u32]) -> io::Result<()> {
        let mut ifr_name = [0; libc::IFNAMSIZ];
        if name.len() >= ifr_name.len() {
            return Err(io::Error::new(io::ErrorKind::InvalidInput, "the name is too long"));
        }
        for (slot, byte) in ifr_name.iter_mut().zip(name.bytes()) {
            *slot = byte as libc::c_char;
        }
        let ifr_ifru = libc::__c_anonymous_ifr_ifru { ifru_data: request.as_mut_ptr().cast() };
        let mut request = libc::ifreq { ifr_name, ifr_ifru };
        // SAFETY: the request has a terminated name, and the caller vouches for what it points to.
        Errno::result(unsafe { libc::ioctl(self.0.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) })?;
        Ok(())
    }
}

/// A limited driver that does not say its count has one channel at least.
fn redirect_cpus(driver: &str, channels: impl FnOnce() -> io::Result<u32>) -> Option<u32> {
    LIMITED_BY_CHANNELS.contains(&driver).then(|| channels().unwrap_or(1).max(1))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::lab::Namespace;

    #[test]
    fn what_is_read_follows_what_ethtool_sets() {
        let (host, peer) = (Namespace::new().unwrap(), Namespace::new().unwrap());
        host.add_veth("eth0", &peer, "eth0").unwrap();
        let ethtool = host.run(Ethtool::new).unwrap();
        for (state, on) in [("off", false), ("on", true)] {
            host.output("ethtool", &["-K", "eth0", "rxvlan", state, "tx-ipxip6-segmentation", state])
                .unwrap();
            let expected = Offloads { strips_vlans: on, segments_tunnels: on, ..Offloads::default() };
            assert_eq!(ethtool.offloads("eth0"), expected);
        }
        assert_eq!(ethtool.driver("eth0").unwrap(), "veth");
        assert_eq!(ethtool.offloads("absent"), Offloads::default());
        assert_eq!(
            ["i40e", "mlx5_core", "igb"].map(|it| redirect_cpus(it, || Ok(4))),
            [Some(4), Some(4), None]
        );
    }
}
