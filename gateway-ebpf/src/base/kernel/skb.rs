//! The helpers and pointers of TC programs.

use core::cell::UnsafeCell;
use core::mem::MaybeUninit;

use aya_ebpf::EbpfContext;
use aya_ebpf::bindings::bpf_adj_room_mode::BPF_ADJ_ROOM_NET;
use aya_ebpf::bindings::{
    __sk_buff, BPF_F_CURRENT_NETNS, BPF_F_INGRESS, BPF_F_RECOMPUTE_CSUM, BPF_FIB_LKUP_RET_FWD_DISABLED,
    BPF_FIB_LKUP_RET_NOT_FWDED, BPF_RB_NO_WAKEUP, bpf_redir_neigh, bpf_sock_tuple, bpf_xfrm_state,
};
use aya_ebpf::helpers::generated as helpers;
use aya_ebpf::maps::RingBuf;
use aya_ebpf::programs::TcContext;
use gateway_common::Shared;
use gateway_common::endpoint::{Address, Endpoint, Port, TCP, UDP};
use gateway_common::ipv6::Address6;
use gateway_common::monitor::{HEAD_LEN, Sample};
use zerocopy::{FromBytes, IntoBytes};

use super::bytes::Bytes;
use super::ethernet::{ETHER_TYPE, ETHER_TYPE_ARP, ETHER_TYPE_IPV4, ETHER_TYPE_IPV6, VLAN_ID};
use super::global_fn::Argument;
use super::helpers::opaque;
use super::route::{AF_INET, Exit, FibQuery, Path};

const PACKET_HOST: u32 = 0;
const PACKET_OTHERHOST: u32 = 3;

/// A packet at a TC hook. Its headers need not be in the linear part, so helpers read and write them.
#[repr(transparent)]
pub struct Skb(UnsafeCell<__sk_buff>);

impl Bytes for Skb {
    #[inline(always)]
    fn load<T: FromBytes>(&self, offset: usize) -> Option<T> {
        let mut value = MaybeUninit::<T>::uninit();
        let (to, len) = (value.as_mut_ptr().cast(), size_of::<T>() as u32);
        // SAFETY: the helper writes `len` bytes to `value`, all of them when it succeeds. Any bytes are a `T`.
        unsafe {
            (helpers::bpf_skb_load_bytes(self.raw().cast(), offset as u32, to, len) == 0)
                .then(|| value.assume_init())
        }
    }

    #[inline(always)]
    fn load_into<T: FromBytes>(&self, offset: usize, value: &mut T) -> bool {
        let (to, len) = ((&raw mut *value).cast(), size_of::<T>() as u32);
        // SAFETY: the helper writes `len` bytes to `value`, zeros when it fails. Any bytes are a `T`.
        unsafe { helpers::bpf_skb_load_bytes(self.raw().cast(), offset as u32, to, len) == 0 }
    }

    fn len(&self) -> usize {
        self.tc_context().len() as usize
    }
}

impl Skb {
    pub fn of(context: &TcContext) -> &Self {
        // SAFETY: the context is valid while the program runs.
        unsafe { Self::from_raw(context.as_ptr().cast()) }
    }

    /// # Safety
    /// `raw` is the running program's context.
    unsafe fn from_raw<'a>(raw: *mut __sk_buff) -> &'a Self {
        // SAFETY: the caller's promise.
        unsafe { &*raw.cast() }
    }

    pub(super) fn raw(&self) -> *mut __sk_buff {
        self.0.get()
    }

    pub(super) fn tc_context(&self) -> TcContext {
        TcContext::new(self.raw())
    }

    #[inline(always)]
    pub(super) fn field(&self, read: impl Fn(&__sk_buff) -> &u32) -> u32 {
        // The compiler would keep the address of a field that is read twice, and the verifier refuses that.
        let context = opaque(self.raw() as u64) as *const __sk_buff;
        // SAFETY: the context is valid while the program runs. The verifier wants whole-word loads.
        unsafe { core::ptr::read_volatile(read(&*context)) }
    }

    /// Whether the packet is IPv4 and belongs to this interface, not to a VLAN on top of it.
    #[inline(always)]
    pub fn is_ipv4(&self) -> bool {
        self.carries(ETHER_TYPE_IPV4)
    }

    #[inline(always)]
    pub fn is_ipv6(&self) -> bool {
        self.carries(ETHER_TYPE_IPV6)
    }

    #[inline(always)]
    pub fn is_arp(&self) -> bool {
        self.carries(ETHER_TYPE_ARP)
    }

    #[inline(always)]
    fn carries(&self, ether_type: u16) -> bool {
        self.ether_type() == ether_type
            && (self.field(|skb| &skb.vlan_present) == 0
                || self.field(|skb| &skb.vlan_tci) & u32::from(VLAN_ID) == 0)
    }

    #[inline(always)]
    pub fn ether_type(&self) -> u16 {
        self.field(|skb| &skb.protocol) as u16
    }

    /// Whether the frame is addressed to this interface alone.
    pub fn is_for_this_host(&self) -> bool {
        self.field(|skb| &skb.pkt_type) == PACKET_HOST
    }

    pub fn is_for_other_host(&self) -> bool {
        self.field(|skb| &skb.pkt_type) == PACKET_OTHERHOST
    }

    /// Keeps the packet from the IP stack, while packet sockets still see it.
    pub fn hide_from_stack(&self) -> bool {
        self.tc_context().change_type(PACKET_OTHERHOST).is_ok()
    }

    /// Makes room for a link header.
    pub fn grow_head(&self, len: usize) -> bool {
        // SAFETY: the helper takes the context and numbers.
        unsafe { helpers::bpf_skb_change_head(self.raw(), len as u32, 0) == 0 }
    }

    /// Replaces the first `old_len` bytes of an IPv6 packet on the detour with `new_len` bytes to be written.
    #[inline(always)]
    pub fn become_ipv4(&self, old_len: usize, new_len: usize) -> Option<()> {
        self.shrink_to_ipv4(old_len, new_len)?;
        self.store(ETHER_TYPE, &ETHER_TYPE_IPV4)
    }

    /// The same for an IPv4 packet.
    #[inline(always)]
    pub fn become_ipv6(&self, old_len: usize, new_len: usize) -> Option<()> {
        self.grow_to_ipv6(old_len, new_len)?;
        self.store(ETHER_TYPE, &ETHER_TYPE_IPV6)
    }

    /// Replaces the first 20 bytes of the IPv4 packet at `start`, and the `len` bytes behind them, with `header`.
    #[inline(always)]
    pub fn shorten_behind<T: IntoBytes>(&self, start: usize, len: usize, header: &T) -> Option<()> {
        self.adjust_payload(-(len as i32))?;
        self.store_summed(start, header)
    }

    /// Adds or removes bytes behind the fixed IP header. Removing more than lies before the transport's header makes the
    /// kernel forget that a device was to finish the checksum, which no helper does otherwise.
    #[inline(always)]
    pub fn adjust_payload(&self, growth: i32) -> Option<()> {
        self.tc_context().adjust_room(growth, BPF_ADJ_ROOM_NET, 0).ok()
    }

    /// Has an interface receive the packet as it is now.
    pub fn receive_copy_on(&self, index: u32) -> bool {
        self.tc_context().clone_redirect(index, BPF_F_INGRESS.into()).is_ok()
    }

    /// Sends the packet as it is now out of an interface.
    pub fn send_copy(&self, index: u32) {
        // A link that is down loses its copy, and keeps no other from theirs.
        let _ = self.tc_context().clone_redirect(index, 0);
    }

    /// Has the interface receive the packet as it is now, once more.
    pub fn receive_copy(&self) {
        // Only a lack of memory fails it, and that loses other packets just the same.
        self.receive_copy_on(self.interface());
    }

    /// Copies `len` bytes of the packet to the start of `buffer`, if they fit.
    #[inline(always)]
    pub fn copy_out<const N: usize>(&self, offset: usize, buffer: &Shared<[u8; N]>, len: u32) -> bool {
        bounded::<N>(len).is_some_and(|len| {
            // SAFETY: the buffer has room for `len` bytes.
            unsafe {
                helpers::bpf_skb_load_bytes(self.raw().cast(), offset as u32, buffer.as_ptr().cast(), len)
                    == 0
            }
        })
    }

    /// Puts the packet's start in `ring`, if there is room. The reader polls, so nobody is woken.
    #[inline(always)]
    pub fn sample(&self, ring: &RingBuf, reason: u32) {
        let Some(mut entry) = ring.reserve::<Sample>(0) else { return };
        let (sample, len) = (entry.as_mut_ptr(), self.len() as u32);
        // SAFETY: the entry is ours until it is submitted, and its head has room for the bytes loaded.
        unsafe {
            ((*sample).reason, (*sample).interface, (*sample).len) = (reason, self.interface(), len);
            if let Some(len) = bounded::<HEAD_LEN>(len.min(HEAD_LEN as u32)) {
                helpers::bpf_skb_load_bytes(self.raw().cast(), 0, (&raw mut (*sample).head).cast(), len);
            }
        }
        entry.submit(BPF_RB_NO_WAKEUP.into());
    }

    /// Makes the first `len` bytes of `buffer` the packet's whole contents from `offset` on.
    #[inline(always)]
    pub fn copy_in<const N: usize>(&self, offset: usize, buffer: &Shared<[u8; N]>, len: u32) -> bool {
        let (skb, offset, from) = (self.raw(), offset as u32, buffer.as_ptr().cast());
        // SAFETY: the buffer has `len` bytes, and no reference into the packet exists.
        unsafe {
            helpers::bpf_skb_change_tail(skb, offset + len, 0) == 0
                && bounded::<N>(len).is_some_and(|len| {
                    helpers::bpf_skb_store_bytes(skb, offset, from, len, BPF_F_RECOMPUTE_CSUM.into()) == 0
                })
        }
    }

    pub fn interface(&self) -> u32 {
        self.field(|skb| &skb.ifindex)
    }

    #[inline(always)]
    fn ask(&self, query: &mut FibQuery) -> i64 {
        // SAFETY: an `Skb` is the running program's context.
        unsafe { query.ask(self.raw().cast()) }
    }

    /// The index of the interface that the kernel would forward the packet to, or else of this one.
    #[inline(never)]
    pub fn exit(&self, source: Address, destination: Address) -> u32 {
        let mut query = FibQuery::ipv4(self.interface(), source, destination, 1);
        self.ask(&mut query);
        query.interface
    }

    /// The kernel's route for an IPv6 packet of `len` bytes that arrives on the interface `entry`.
    #[inline(always)]
    pub fn path6(&self, entry: u32, source: &Address6, destination: &Address6, len: u16) -> Path {
        let mut query = FibQuery::ipv6(entry, source, destination, len);
        self.ask(&mut query);
        Path { exit: query.interface, mtu: query.len }
    }

    /// Cuts the packet short, or pads it.
    pub fn resize(&self, len: usize) -> Option<()> {
        // SAFETY: the helper takes the context and numbers, and no reference into the packet exists.
        unsafe { helpers::bpf_skb_change_tail(self.raw(), len as u32, 0) == 0 }.then_some(())
    }

    /// What the kernel would do with an IPv6 packet that came in by `entry`.
    #[inline(always)]
    pub fn exit6(&self, entry: u32, source: &Address6, destination: &Address6) -> Exit {
        let mut query = FibQuery::ipv6(entry, source, destination, 1);
        match u32::try_from(self.ask(&mut query)) {
            Ok(BPF_FIB_LKUP_RET_NOT_FWDED) => Exit::None,
            Ok(BPF_FIB_LKUP_RET_FWD_DISABLED) | Err(_) => Exit::Unknown,
            Ok(_) => Exit::By(query.interface),
        }
    }

    /// The traffic index: sixteen bits that stay with the packet until a filter of some qdisc matches it.
    pub fn index(&self) -> u16 {
        self.field(|skb| &skb.tc_index) as u16
    }

    pub fn set_index(&self, index: u16) {
        // SAFETY: the context is valid while the program runs, and TC programs may write this field.
        unsafe { (&raw mut (*self.raw()).tc_index).write_volatile(index.into()) }
    }

    /// The TC action that routes the packet out of the interface that it came in by.
    pub fn send_back(&self) -> i32 {
        // SAFETY: with no next hop given, the helper takes only numbers.
        unsafe { helpers::bpf_redirect_neigh(self.entry(), core::ptr::null_mut(), 0, 0) as i32 }
    }

    /// The TC action that hands an IPv4 packet with a link header to `router` on the interface `exit`.
    #[inline(always)]
    pub fn send_by(&self, exit: u32, router: Address) -> i32 {
        const LEN: usize = size_of::<bpf_redir_neigh>();
        let mut neighbour: [u32; LEN / 4] = [AF_INET.into(), router.0, 0, 0, 0];
        // SAFETY: the five words are the family and the address of a `bpf_redir_neigh`.
        unsafe { helpers::bpf_redirect_neigh(exit, (&raw mut neighbour).cast(), LEN as i32, 0) as i32 }
    }

    /// Whether IPsec has decrypted the packet. A kernel without IPsec refuses a program that could ask this.
    #[inline(always)]
    pub fn was_decrypted(&self) -> bool {
        let (mut state, len) = (MaybeUninit::<bpf_xfrm_state>::uninit(), size_of::<bpf_xfrm_state>() as u32);
        // SAFETY: the helper writes `len` bytes to `state`, which is never read.
        unsafe { helpers::bpf_skb_get_xfrm_state(self.raw(), 0, state.as_mut_ptr(), len, 0) == 0 }
    }

    /// The index of the interface that the packet came in by; zero for one of the gateway's own.
    pub fn entry(&self) -> u32 {
        self.field(|skb| &skb.ingress_ifindex)
    }

    pub fn is_forwarded(&self) -> bool {
        self.entry() != 0
    }

    /// How many packets this one is on the wire, after segmentation.
    pub fn segments(&self) -> u64 {
        self.field(|skb| &skb.gso_segs).max(1).into()
    }

    pub fn mark(&self) -> u32 {
        self.field(|skb| &skb.mark)
    }

    pub fn set_mark(&self, mark: u32) {
        self.tc_context().set_mark(mark);
    }

    #[inline(always)]
    pub fn store<T: IntoBytes>(&self, offset: usize, value: &T) -> Option<()> {
        self.tc_context().store(offset, value, 0).ok()
    }

    #[inline(always)]
    pub fn update_ip_checksum(&self, offset: usize, old: u32, new: u32) -> Option<()> {
        self.tc_context().l3_csum_replace(offset, old.into(), new.into(), 4).ok()
    }

    /// The helper knows whether the checksum is finished, left to the device, or summed on receipt.
    #[inline(always)]
    pub fn update_transport_checksum(&self, offset: usize, old: u32, new: u32, flags: u32) -> Option<()> {
        self.tc_context().l4_csum_replace(offset, old.into(), new.into(), flags.into()).ok()
    }

    /// Whether one of the gateway's own sockets would get a packet from `remote` to `local`.
    #[inline(always)]
    pub fn has_socket(&self, local: &Endpoint, remote: Address, remote_port: Port) -> bool {
        let ports = u32::from(remote_port.0) | u32::from(local.port.0) << 16;
        let mut tuple = [remote.0, local.address.0, ports];
        let (len, netns) = (size_of_val(&tuple) as u32, BPF_F_CURRENT_NETNS as u64);
        let tuple = tuple.as_mut_ptr().cast::<bpf_sock_tuple>();
        // SAFETY: the three words are the IPv4 form of the tuple, and a socket that is found is released.
        unsafe {
            let socket = match local.protocol {
                TCP => helpers::bpf_sk_lookup_tcp(self.raw().cast(), tuple, len, netns, 0),
                UDP => helpers::bpf_sk_lookup_udp(self.raw().cast(), tuple, len, netns, 0),
                _ => return false,
            };
            if socket.is_null() {
                return false;
            }
            helpers::bpf_sk_release(socket.cast());
        }
        true
    }
}

/// `len`, if it is from 1 to `N`, in a way that the verifier can follow.
#[inline(always)]
pub(super) fn bounded<const N: usize>(len: u32) -> Option<u32> {
    let less = opaque(u64::from(len).wrapping_sub(1));
    (less < N as u64).then(|| less as u32 + 1)
}

impl Argument for &Skb {
    type Raw = *mut __sk_buff;

    #[inline(always)]
    fn into_raw(self) -> Self::Raw {
        self.raw()
    }

    #[inline(always)]
    unsafe fn from_raw(raw: Self::Raw) -> Option<Self> {
        // SAFETY: the pointer came from an `Skb`, as the caller promises.
        Some(unsafe { Skb::from_raw(raw) })
    }
}
