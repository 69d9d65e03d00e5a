//! The WAN, as the daemon has described it in the settings.

use aya_ebpf::macros::map;
use aya_ebpf::maps::{DevMapHash, HashMap};
use gateway_common::endpoint::Address;
use gateway_common::port_set::PortSet;
use gateway_common::settings::{Features, Settings};
use gateway_common::uplink::{Translation, Transport};

use super::pool_addresses;
use crate::base::context::Context;
use crate::base::kernel::{Skb, is_on, lookup, table};

/// The WAN's own addresses and its subnets' broadcast addresses.
#[map(name = "wan_addresses")]
static WAN_ADDRESSES: HashMap<Address, u32> = table();

/// The interfaces that the daemon has seen, by index. The kernel removes an interface from a map of this kind
/// when it is deleted, so a later one with the same index is not in the map.
#[map(name = "seen")]
static SEEN: DevMapHash = DevMapHash::pinned(4096, 0);

/// One WAN. Code that needs its interface, its addresses or its ports asks here, and not the settings.
#[derive(Clone, Copy)]
pub struct Uplink(&'static Settings);

impl Uplink {
    #[inline(always)]
    pub fn of(cx: &Context) -> Self {
        Self(cx.settings)
    }

    #[inline(always)]
    pub fn translation(self) -> Translation {
        if self.0.routed == 0 { Translation::Nat44 } else { Translation::None }
    }

    #[inline(always)]
    pub fn transport(self) -> Transport {
        if is_on(Features::B4) { Transport::Tunnel } else { Transport::Native }
    }

    /// The index of its interface.
    pub fn index(self) -> u32 {
        self.0.wan_index
    }

    /// The offset of the IP header in its packets.
    pub fn header_len(self) -> usize {
        self.0.wan_header_len.into()
    }

    pub fn mac(self) -> &'static [u8; 6] {
        &self.0.wan_mac
    }

    /// The largest TCP segment that it carries.
    pub fn mss(self) -> u16 {
        self.0.mss
    }

    /// Its first external address; unspecified while it has none.
    pub fn address(self) -> Address {
        self.0.external
    }

    /// The address that the next NAT gives it; unspecified if there is none.
    pub fn public_address(self) -> Address {
        self.0.public
    }

    /// The ports of implicit mappings.
    pub fn ports(self) -> PortSet {
        self.0.ports
    }

    /// Whether the interface that has the WAN's programs still exists.
    #[inline(always)]
    pub fn is_attached(self) -> bool {
        was_seen(self.0.attached_wan)
    }

    /// Whether the packet came in by it while the daemon knows that its programs do not run.
    #[inline(always)]
    pub fn has_bypassed_hooks(self, skb: &Skb) -> bool {
        self.0.attached_wan == 0 && skb.is_forwarded() && skb.entry() == self.index()
    }
}

/// Whether the daemon has seen this very interface, and not only an earlier one with the same index.
#[inline(always)]
pub fn was_seen(interface: u32) -> bool {
    SEEN.get_ifindex(interface).is_some()
}

/// Whether mappings are made on this address.
#[inline(always)]
pub fn is_external(cx: &Context, address: Address) -> bool {
    (address == Uplink::of(cx).address() && address != Address::UNSPECIFIED)
        || pool_addresses::contains(address)
}

/// Whether the address is external, or is any other that the WAN answers to.
#[inline(always)]
pub fn has_address(cx: &Context, address: Address) -> bool {
    is_external(cx, address) || lookup(&WAN_ADDRESSES, &address).is_some()
}

/// Whether the host itself has this external address. Most of a pool's addresses are only routed to it.
#[inline(always)]
pub fn is_own(external: Address) -> bool {
    !is_on(Features::POOL) || lookup(&WAN_ADDRESSES, &external).is_some()
}
