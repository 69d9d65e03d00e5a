//! The helpers and pointers that the fast path needs on TC, and those for packets that are yet to be segmented.

use core::ffi::c_void;

use aya_ebpf::bindings::bpf_adj_room_mode::BPF_ADJ_ROOM_MAC;
use aya_ebpf::bindings::bpf_check_mtu_flags::BPF_MTU_CHK_SEGS;
use aya_ebpf::bindings::{
    BPF_ADJ_ROOM_ENCAP_L2_SHIFT, BPF_CSUM_LEVEL_QUERY, BPF_F_ADJ_ROOM_ENCAP_L3_IPV6,
    BPF_F_ADJ_ROOM_FIXED_GSO, BPF_F_RECOMPUTE_CSUM, bpf_redir_neigh,
};
use aya_ebpf::helpers::generated as helpers;
use zerocopy::IntoBytes;

use super::bytes::Bytes;
use super::ethernet::{ETHER_TYPE_IPV4, ETHER_TYPE_IPV6};
use super::frame::{Buffer, with_last_query};
use super::skb::Skb;

/// What `bpf_skb_change_proto` adds to an IPv4 packet, or takes from an IPv6 one.
const FAMILY_GROWTH: usize = 20;
/// Two words that the kernel does not leave in a control buffer by chance.
const SEAL: [u32; 2] = [u32::from_be_bytes(*b"port"), u32::from_be_bytes(*b"gate")];

// SAFETY: an `Skb` is the running program's context, and the bounds are those in it.
unsafe impl Buffer for &Skb {
    #[inline(always)]
    fn context(self) -> *mut c_void {
        self.raw().cast()
    }

    #[inline(always)]
    fn bounds(self) -> (usize, usize) {
        (self.field(|skb| &skb.data) as usize, self.field(|skb| &skb.data_end) as usize)
    }

    #[inline(always)]
    fn whole_len(self) -> usize {
        self.field(|skb| &skb.len) as usize
    }
}

impl Skb {
    /// The payload of each segment that this packet will be cut into; zero if it is one packet on the wire.
    #[inline(always)]
    pub fn segment_size(&self) -> u32 {
        self.field(|skb| &skb.gso_size)
    }

    /// Whether GSO is yet to cut this packet into segments.
    #[inline(always)]
    pub fn is_large(&self) -> bool {
        self.segment_size() != 0
    }

    /// Whether a device has vouched for the checksum. Merged packets have that only if each kept its own headers.
    #[inline(always)]
    pub fn is_checksum_verified(&self) -> bool {
        // SAFETY: the helper takes the context and a number, and changes nothing when it is asked so.
        unsafe { helpers::bpf_csum_level(self.raw(), BPF_CSUM_LEVEL_QUERY.into()) >= 0 }
    }

    /// Whether a device has yet to finish the transport's checksum, as for a packet from a container.
    /// `bpf_l4_csum_replace` changes nothing in such a packet, so it is tried on the two bytes at `offset`, which are restored.
    #[inline(always)]
    pub fn is_checksum_unfinished(&self, offset: usize) -> bool {
        let Some(before) = self.load::<u16>(offset) else { return true };
        let is_unchanged =
            self.update_transport_checksum(offset, 0, 1, 2).is_none() || self.load(offset) == Some(before);
        self.store(offset, &before).is_none() || is_unchanged
    }

    /// Whether each segment fits the MTU of the interface. The kernel knows of headers inside a tunnel too.
    #[inline(always)]
    pub fn segments_fit(&self, interface: u32) -> bool {
        let mut mtu = 0;
        // SAFETY: the helper takes the context and numbers, and writes one word to `mtu`.
        unsafe {
            helpers::bpf_check_mtu(self.raw().cast(), interface, &raw mut mtu, 0, BPF_MTU_CHK_SEGS.into())
                == 0
        }
    }

    /// Brings the first `len` bytes into the linear part, if it can.
    #[inline(always)]
    pub fn pull(&self, len: usize) {
        // SAFETY: the helper takes the context and a number, and no reference into the packet exists.
        unsafe { helpers::bpf_skb_pull_data(self.raw(), len as u32) };
    }

    /// Replaces the first `old_len` bytes of an IPv6 packet with `new_len` bytes of IPv4, which are yet to be written.
    #[inline(always)]
    pub fn shrink_to_ipv4(&self, old_len: usize, new_len: usize) -> Option<()> {
        self.change_protocol(ETHER_TYPE_IPV4, (new_len + FAMILY_GROWTH) as i32 - old_len as i32)
    }

    /// The same for an IPv4 packet.
    #[inline(always)]
    pub fn grow_to_ipv6(&self, old_len: usize, new_len: usize) -> Option<()> {
        self.change_protocol(ETHER_TYPE_IPV6, new_len as i32 - (old_len + FAMILY_GROWTH) as i32)
    }

    /// `growth` comes on top of the difference between the two families' headers.
    #[inline(always)]
    fn change_protocol(&self, ether_type: u16, growth: i32) -> Option<()> {
        // SAFETY: the helper takes the context and numbers, and no reference into the packet exists.
        let changed = unsafe { helpers::bpf_skb_change_proto(self.raw(), ether_type, 0) == 0 };
        (changed && (growth == 0 || self.adjust_room(growth, 0))).then_some(())
    }

    /// Makes room for `len` bytes of IPv6 in front of an IPv4 packet, and tells the kernel that the two are a tunnel
    /// and its contents. It fails, and changes nothing, if the kernel has the packet down as a tunnel's already.
    #[inline(always)]
    pub fn encapsulate(&self, len: usize) -> Option<()> {
        self.adjust_room(len as i32, BPF_F_ADJ_ROOM_ENCAP_L3_IPV6).then_some(())
    }

    /// Whether [`Self::encapsulate`] would refuse the packet. The kernel looks at that before it finds the link header
    /// of this request too long, so the packet is not changed either way.
    #[inline(always)]
    pub fn is_encapsulated(&self) -> bool {
        const ALREADY: i64 = -114;
        const TOO_LONG_A_LINK_HEADER: u64 = 2 << BPF_ADJ_ROOM_ENCAP_L2_SHIFT;
        let flags =
            u64::from(BPF_F_ADJ_ROOM_ENCAP_L3_IPV6 | BPF_F_ADJ_ROOM_FIXED_GSO) | TOO_LONG_A_LINK_HEADER;
        // SAFETY: the helper takes the context and numbers, and no reference into the packet exists.
        unsafe { helpers::bpf_skb_adjust_room(self.raw(), 1, BPF_ADJ_ROOM_MAC, flags) == ALREADY }
    }

    /// The segments keep their size, since a gateway must not cut a stream anew.
    #[inline(always)]
    fn adjust_room(&self, growth: i32, flags: u32) -> bool {
        let flags = (flags | BPF_F_ADJ_ROOM_FIXED_GSO).into();
        // SAFETY: the helper takes the context and numbers, and no reference into the packet exists.
        unsafe { helpers::bpf_skb_adjust_room(self.raw(), growth, BPF_ADJ_ROOM_MAC, flags) == 0 }
    }

    /// Writes a header, and keeps right the sum that a device has made of the whole packet.
    #[inline(always)]
    pub fn store_summed<T: IntoBytes>(&self, offset: usize, value: &T) -> Option<()> {
        self.tc_context().store(offset, value, BPF_F_RECOMPUTE_CSUM.into()).ok()
    }

    #[inline(always)]
    pub fn remove_priority_tag(&self) {
        if self.field(|skb| &skb.vlan_present) != 0 {
            // SAFETY: the helper takes the context, and no reference into the packet exists.
            unsafe { helpers::bpf_skb_vlan_pop(self.raw()) };
        }
    }

    pub fn priority(&self) -> u32 {
        self.field(|skb| &skb.priority)
    }

    pub fn set_priority(&self, priority: u32) {
        // SAFETY: the context is valid while the program runs, and TC programs may write this field.
        unsafe { (&raw mut (*self.raw()).priority).write_volatile(priority) }
    }

    /// Tells the egress hook of `exit` that the packet needs nothing more. The words lie in the control buffer, which
    /// nothing uses between a redirect and that hook, and which no rule of a firewall can set.
    #[inline(always)]
    pub fn seal_for(&self, exit: u32) {
        self.set_control(0, SEAL[0]);
        self.set_control(1, SEAL[1]);
        self.set_control(2, exit);
    }

    /// Whether the packet was [sealed](Self::seal_for) for this interface. The seal is gone afterwards.
    #[inline(always)]
    pub fn break_seal(&self) -> bool {
        self.break_seal_for(|| self.interface())
    }

    /// As [`Self::break_seal`], for the index that `exit` gives, which need not be an interface's.
    #[inline(always)]
    pub fn break_seal_for(&self, exit: impl FnOnce() -> u32) -> bool {
        let is_sealed = self.field(|skb| &skb.cb[0]) == SEAL[0]
            && self.field(|skb| &skb.cb[1]) == SEAL[1]
            && self.field(|skb| &skb.cb[2]) == exit();
        if is_sealed {
            self.set_control(0, 0);
        }
        is_sealed
    }

    #[inline(always)]
    fn set_control(&self, place: usize, word: u32) {
        // SAFETY: the context is valid while the program runs, and TC programs may write these words.
        unsafe { (&raw mut (*self.raw()).cb[place]).write_volatile(word) }
    }

    /// The TC action that hands the packet to the neighbour of the route that was last looked up. The kernel then
    /// checks that the neighbour is still there.
    #[inline(always)]
    pub fn send_by_neighbour(&self) -> Option<u32> {
        with_last_query(
            #[inline(always)]
            |query| {
                const LEN: usize = size_of::<bpf_redir_neigh>();
                let exit = query.interface;
                let neighbour: &mut [u32; LEN / 4] = query.neighbour();
                // SAFETY: the five words are the family and the address of a `bpf_redir_neigh`.
                Some(
                    unsafe { helpers::bpf_redirect_neigh(exit, (&raw mut *neighbour).cast(), LEN as i32, 0) }
                        as u32,
                )
            },
        )
    }
}
