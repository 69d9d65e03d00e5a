//! The kernel boundary: every helper call, atomic instruction and raw pointer.

use core::cell::UnsafeCell;
use core::intrinsics::{AtomicOrdering, atomic_cxchg, atomic_xadd};
use core::mem::{MaybeUninit, zeroed};

use aya_ebpf::EbpfContext;
use aya_ebpf::bindings::bpf_adj_room_mode::BPF_ADJ_ROOM_NET;
use aya_ebpf::bindings::{
    __sk_buff, BPF_F_CURRENT_NETNS, BPF_F_INGRESS, BPF_F_RECOMPUTE_CSUM, BPF_FIB_LKUP_RET_FWD_DISABLED,
    BPF_FIB_LKUP_RET_NOT_FWDED, BPF_FIB_LKUP_RET_SUCCESS, BPF_RB_NO_WAKEUP,
    bpf_adj_room_mode::BPF_ADJ_ROOM_MAC, bpf_fib_lookup as FibQuery, bpf_sock_tuple,
};
use aya_ebpf::helpers::generated as helpers;
use aya_ebpf::maps::{Array, HashMap, LruHashMap, PerCpuArray, RingBuf};
use aya_ebpf::programs::{TcContext, XdpContext};
use gateway_common::control::COMMAND_OFFSET;
use gateway_common::endpoint::{Address, Endpoint, Port, TCP, UDP};
use gateway_common::ipv6::Address6;
use gateway_common::monitor::{HEAD_LEN, Sample};
use gateway_common::session::Traffic;
use gateway_common::settings::Features;
use gateway_common::{Plain, Shared};

use crate::packet::{ETHER_TYPE_IPV4, ETHERNET_LEN, IPV4_LEN};
use crate::packet6::{ETHER_TYPE_IPV6, IPV6_LEN};

const AF_INET: u8 = 2;
const AF_INET6: u8 = 10;
const PACKET_OTHERHOST: u32 = 3;
const VLAN_ID: u32 = 0xfff;

/// The error of an insert whose key exists.
pub const EXISTS: i32 = -17;

/// The daemon sets it when it loads the programs.
#[unsafe(no_mangle)]
static FEATURES: u32 = 0;

/// Whether any of these is on. The verifier knows the answer, and removes the branch that is not taken.
#[inline(always)]
pub fn is_on(features: Features) -> bool {
    // SAFETY: it is a static. The volatile read keeps the compiler from using the initial value.
    Features(unsafe { (&raw const FEATURES).read_volatile() }).any(features)
}

/// The TC action that has this interface receive the packet.
#[inline(always)]
pub fn receive_on(index: u32) -> i32 {
    // SAFETY: the helper takes only numbers.
    unsafe { helpers::bpf_redirect(index, BPF_F_INGRESS.into()) as i32 }
}

pub fn jiffies() -> u64 {
    // SAFETY: the helper takes nothing.
    unsafe { helpers::bpf_jiffies64() }
}

/// Nanoseconds of `CLOCK_BOOTTIME`.
pub fn boot_time() -> u64 {
    // SAFETY: the helper takes nothing.
    unsafe { helpers::bpf_ktime_get_boot_ns() }
}

pub fn random() -> u32 {
    // SAFETY: the helper takes nothing.
    unsafe { helpers::bpf_get_prandom_u32() }
}

/// Stores `new` if the word is still `old`, and says whether it did.
#[inline(always)]
pub fn compare_and_swap(word: &Shared<u32>, old: u32, new: u32) -> bool {
    const ORDER: AtomicOrdering = AtomicOrdering::SeqCst;
    // SAFETY: the pointer comes from a live, aligned cell.
    unsafe { atomic_cxchg::<u32, ORDER, ORDER>(word.as_ptr(), old, new).1 }
}

#[inline(always)]
pub fn atomic_or(word: &Shared<u32>, bits: u32) {
    // SAFETY: the pointer comes from a live, aligned cell.
    unsafe { core::intrinsics::atomic_or::<u32, u32, { AtomicOrdering::SeqCst }>(word.as_ptr(), bits) };
}

#[inline(always)]
pub fn atomic_add<T: Copy + Ord>(word: &Shared<T>, amount: T) {
    // SAFETY: the pointer comes from a live, aligned cell, and only integers compile.
    unsafe { atomic_xadd::<T, T, { AtomicOrdering::SeqCst }>(word.as_ptr(), amount) };
}

#[inline(always)]
pub fn add_traffic(traffic: &Traffic, packets: u64, bytes: u64) {
    atomic_add(&traffic.packets, packets);
    atomic_add(&traffic.bytes, bytes);
}

/// Returns the word, and leaves zero.
#[inline(always)]
pub fn take(word: &Shared<u32>) -> u32 {
    // SAFETY: the pointer comes from a live, aligned cell.
    unsafe { core::intrinsics::atomic_xchg::<u32, { AtomicOrdering::SeqCst }>(word.as_ptr(), 0) }
}

/// Adds to the word, and returns what it was.
#[inline(always)]
pub fn fetch_add(word: &Shared<u32>, amount: u32) -> u32 {
    // SAFETY: the pointer comes from a live, aligned cell.
    unsafe { atomic_xadd::<u32, u32, { AtomicOrdering::SeqCst }>(word.as_ptr(), amount) }
}

#[inline(always)]
pub fn lookup_recent<K, V>(map: &'static LruHashMap<K, V>, key: &K) -> Option<&'static V> {
    // SAFETY: as for `lookup`.
    unsafe { map.get(key) }
}

#[inline(always)]
pub fn lookup<K, V>(map: &'static HashMap<K, V>, key: &K) -> Option<&'static V> {
    // SAFETY: while a program runs, a removed element's memory is reused only for another element of the
    // same size. Every bit pattern is a value, and the words that change are `Shared`.
    unsafe { map.get(key) }
}

#[inline(always)]
pub fn only<V>(map: &'static Array<V>) -> Option<&'static V> {
    map.get(0)
}

/// Calls `step` with 0, 1, 2 and so on, at most `limit` times, while it returns true.
///
/// The verifier would follow a plain loop round by round, and give up.
#[inline(always)]
pub fn repeat<F: FnMut(u32) -> bool>(limit: u32, mut step: F) {
    extern "C" fn call<F: FnMut(u32) -> bool>(round: u64, step: &mut F) -> u64 {
        u64::from(!step(round as u32))
    }
    // SAFETY: the helper calls `call` with the pointer to `step`, and only before it returns.
    unsafe { helpers::bpf_loop(limit, call::<F> as *mut _, (&raw mut step).cast(), 0) };
}

/// Calls `visit` with each entry while it returns true. It may remove entries.
#[inline(always)]
pub fn for_each<K: Copy, V, F: FnMut(&K, &V) -> bool>(map: &'static HashMap<K, V>, mut visit: F) {
    extern "C" fn call<K: Copy, V, F: FnMut(&K, &V) -> bool>(
        _map: usize,
        key: &K,
        value: &V,
        visit: &mut F,
    ) -> u64 {
        // A copy, which outlasts the entry.
        u64::from(!visit(&{ *key }, value))
    }
    let (map, visit) = (core::ptr::from_ref(map).cast_mut().cast(), (&raw mut visit).cast());
    // SAFETY: a map's address is that of its definition. The helper calls `call` with one of its entries
    // and the pointer to `visit`, and only before it returns.
    unsafe { helpers::bpf_for_each_map_elem(map, call::<K, V, F> as *mut _, visit, 0) };
}

/// The contents of a packet.
pub trait Bytes {
    /// `T` is made of integers.
    fn load<T: Copy>(&self, offset: usize) -> Option<T>;
    /// The same without a second copy on the stack.
    fn load_into<T: Copy>(&self, offset: usize, value: &mut T) -> bool;
    fn len(&self) -> usize;
}

/// A packet at a TC hook. Its headers need not be in the linear part, so helpers read and write them.
#[repr(transparent)]
pub struct Skb(UnsafeCell<__sk_buff>);

impl Bytes for Skb {
    #[inline(always)]
    fn load<T: Copy>(&self, offset: usize) -> Option<T> {
        let mut value = MaybeUninit::<T>::uninit();
        let (to, len) = (value.as_mut_ptr().cast(), size_of::<T>() as u32);
        // SAFETY: the helper writes `len` bytes to `value`, all of them when it succeeds.
        unsafe {
            (helpers::bpf_skb_load_bytes(self.raw().cast(), offset as u32, to, len) == 0)
                .then(|| value.assume_init())
        }
    }

    #[inline(always)]
    fn load_into<T: Copy>(&self, offset: usize, value: &mut T) -> bool {
        let (to, len) = ((&raw mut *value).cast(), size_of::<T>() as u32);
        // SAFETY: the helper writes `len` bytes to `value`, zeros when it fails.
        unsafe { helpers::bpf_skb_load_bytes(self.raw().cast(), offset as u32, to, len) == 0 }
    }

    fn len(&self) -> usize {
        self.context().len() as usize
    }
}

impl Skb {
    pub fn of(context: &TcContext) -> &Self {
        // SAFETY: the context is valid while the program runs.
        unsafe { Self::from_raw(context.as_ptr().cast()) }
    }

    /// # Safety
    /// `raw` is the running program's context.
    pub unsafe fn from_raw<'a>(raw: *mut __sk_buff) -> &'a Self {
        // SAFETY: the caller's promise.
        unsafe { &*raw.cast() }
    }

    pub fn raw(&self) -> *mut __sk_buff {
        self.0.get()
    }

    fn context(&self) -> TcContext {
        TcContext::new(self.raw())
    }

    #[inline(always)]
    fn field(&self, read: impl Fn(&__sk_buff) -> &u32) -> u32 {
        // SAFETY: the context is valid while the program runs. The verifier wants whole-word loads.
        unsafe { core::ptr::read_volatile(read(&*self.raw())) }
    }

    /// Whether it is IPv4 of this interface, and not of a VLAN on top of it.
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
        self.carries(0x0806_u16.to_be())
    }

    #[inline(always)]
    fn carries(&self, ether_type: u16) -> bool {
        self.field(|skb| &skb.protocol) == u32::from(ether_type)
            && (self.field(|skb| &skb.vlan_present) == 0 || self.field(|skb| &skb.vlan_tci) & VLAN_ID == 0)
    }

    pub fn is_for_other_host(&self) -> bool {
        self.field(|skb| &skb.pkt_type) == PACKET_OTHERHOST
    }

    /// Keeps it from the IP stack, while packet sockets still see it.
    pub fn hide_from_stack(&self) -> bool {
        self.context().change_type(PACKET_OTHERHOST).is_ok()
    }

    /// Makes room for a link header.
    pub fn grow_head(&self, len: usize) -> bool {
        // SAFETY: the helper takes the context and numbers.
        unsafe { helpers::bpf_skb_change_head(self.raw(), len as u32, 0) == 0 }
    }

    /// Replaces the first `old_len` bytes of an IPv6 packet on the detour with `new_len` bytes to be written.
    #[inline(always)]
    pub fn become_ipv4(&self, old_len: usize, new_len: usize) -> Option<()> {
        self.change_family(ETHER_TYPE_IPV4, (new_len + IPV6_LEN - IPV4_LEN) as i32 - old_len as i32)
    }

    /// The same for an IPv4 packet.
    #[inline(always)]
    pub fn become_ipv6(&self, old_len: usize, new_len: usize) -> Option<()> {
        self.change_family(ETHER_TYPE_IPV6, new_len as i32 - (old_len + IPV6_LEN - IPV4_LEN) as i32)
    }

    /// `growth` comes on top of the difference between the two families' headers.
    #[inline(always)]
    fn change_family(&self, ether_type: u16, growth: i32) -> Option<()> {
        // SAFETY: the helpers take the context and numbers, and no reference into the packet exists.
        let done = unsafe {
            helpers::bpf_skb_change_proto(self.raw(), ether_type, 0) == 0
                && (growth == 0 || helpers::bpf_skb_adjust_room(self.raw(), growth, BPF_ADJ_ROOM_MAC, 0) == 0)
        };
        done.then(|| self.store(ETHERNET_LEN - 2, &ether_type))?
    }

    /// Replaces the IPv4 header at `start`, and the `len` bytes of options behind it, with `header`.
    #[inline(always)]
    pub fn remove_options<T>(&self, start: usize, len: usize, header: &T) -> Option<()> {
        self.context().adjust_room(-(len as i32), BPF_ADJ_ROOM_NET, 0).ok()?;
        self.context().store(start, header, BPF_F_RECOMPUTE_CSUM.into()).ok()
    }

    /// Has an interface receive the packet as it is now.
    pub fn receive_copy_on(&self, index: u32) -> bool {
        self.context().clone_redirect(index, BPF_F_INGRESS.into()).is_ok()
    }

    /// Sends the packet as it is now out of an interface.
    pub fn send_copy(&self, index: u32) {
        // A link that is down loses its copy, and keeps no other from theirs.
        let _ = self.context().clone_redirect(index, 0);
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

    /// The index of the interface that the kernel would forward the packet to, or else of this one.
    #[inline(never)]
    pub fn exit(&self, source: Address, destination: Address) -> u32 {
        let mut query = fib_query(self.interface(), source, destination, 1);
        // SAFETY: the helper is told the query's size.
        unsafe {
            helpers::bpf_fib_lookup(self.raw().cast(), &raw mut query, size_of::<FibQuery>() as i32, 0)
        };
        query.ifindex
    }

    /// The kernel's route for an IPv6 packet of `len` bytes that arrives on the interface `entry`.
    #[inline(always)]
    pub fn path6(&self, entry: u32, source: &Address6, destination: &Address6, len: u16) -> Path {
        let mut query = fib_query6(entry, source, destination, len);
        // SAFETY: the helper is told the query's size. The length and the MTU are one word.
        unsafe {
            helpers::bpf_fib_lookup(self.raw().cast(), &raw mut query, size_of::<FibQuery>() as i32, 0);
            Path { exit: query.ifindex, mtu: query.__bindgen_anon_1.mtu_result }
        }
    }

    /// Cuts the packet short, or pads it.
    pub fn resize(&self, len: usize) -> Option<()> {
        // SAFETY: the helper takes the context and numbers, and no reference into the packet exists.
        unsafe { helpers::bpf_skb_change_tail(self.raw(), len as u32, 0) == 0 }.then_some(())
    }

    /// What the kernel would do with an IPv6 packet that came in by `entry`.
    #[inline(always)]
    pub fn exit6(&self, entry: u32, source: &Address6, destination: &Address6) -> Exit {
        let mut query = fib_query6(entry, source, destination, 1);
        // SAFETY: the helper is told the query's size.
        let result = unsafe {
            helpers::bpf_fib_lookup(self.raw().cast(), &raw mut query, size_of::<FibQuery>() as i32, 0)
        };
        match u32::try_from(result) {
            Ok(BPF_FIB_LKUP_RET_NOT_FWDED) => Exit::None,
            Ok(BPF_FIB_LKUP_RET_FWD_DISABLED) | Err(_) => Exit::Unknown,
            Ok(_) => Exit::By(query.ifindex),
        }
    }

    /// Sixteen bits that stay with the packet while the kernel forwards it.
    pub fn index(&self) -> u16 {
        self.field(|skb| &skb.tc_index) as u16
    }

    pub fn set_index(&self, index: u16) {
        // SAFETY: the context is valid while the program runs, and TC programs may write this field.
        unsafe { (&raw mut (*self.raw()).tc_index).write_volatile(index.into()) }
    }

    /// The TC action that routes the packet out of the interface that it came in by.
    pub fn send_back(&self) -> i32 {
        let entry = self.field(|skb| &skb.ingress_ifindex);
        // SAFETY: with no next hop given, the helper takes only numbers.
        unsafe { helpers::bpf_redirect_neigh(entry, core::ptr::null_mut(), 0, 0) as i32 }
    }

    pub fn is_forwarded(&self) -> bool {
        self.field(|skb| &skb.ingress_ifindex) != 0
    }

    /// How many packets it is on the wire.
    pub fn segments(&self) -> u64 {
        self.field(|skb| &skb.gso_segs).max(1).into()
    }

    pub fn mark(&self) -> u32 {
        self.field(|skb| &skb.mark)
    }

    pub fn set_mark(&self, mark: u32) {
        self.context().set_mark(mark);
    }

    #[inline(always)]
    pub fn store<T>(&self, offset: usize, value: &T) -> Option<()> {
        self.context().store(offset, value, 0).ok()
    }

    #[inline(always)]
    pub fn update_ip_checksum(&self, offset: usize, old: u32, new: u32) -> Option<()> {
        self.context().l3_csum_replace(offset, old.into(), new.into(), 4).ok()
    }

    /// The helper knows whether the checksum is finished, left to the device, or summed on receipt.
    #[inline(always)]
    pub fn update_transport_checksum(&self, offset: usize, old: u32, new: u32, flags: u32) -> Option<()> {
        self.context().l4_csum_replace(offset, old.into(), new.into(), flags.into()).ok()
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

    /// The command that the daemon sent as this packet.
    #[inline(always)]
    pub fn command<T: Plain>(context: &mut TcContext) -> Option<(&Self, &mut T)> {
        let command = within::<T>(context.data(), context.data_end(), COMMAND_OFFSET)?;
        // SAFETY: it is in bounds, every bit pattern is a command, and `context` stays borrowed.
        Some((Self::of(context), unsafe { &mut *command }))
    }
}

/// `len`, if it is from 1 to `N`, in a way that the verifier can follow.
#[inline(always)]
fn bounded<const N: usize>(len: u32) -> Option<u32> {
    let less = opaque(u64::from(len).wrapping_sub(1));
    (less < N as u64).then(|| less as u32 + 1)
}

/// The same number, of which the compiler knows nothing. So it keeps a check that the verifier needs.
#[inline(always)]
pub fn opaque(number: u64) -> u64 {
    // SAFETY: it is a local.
    unsafe { (&raw const number).read_volatile() }
}

#[inline(always)]
fn fib_query(entry: u32, source: Address, destination: Address, len: u16) -> FibQuery {
    // SAFETY: the query is made of integers.
    let mut query: FibQuery = unsafe { zeroed() };
    query.family = AF_INET;
    query.ifindex = entry;
    query.__bindgen_anon_1.tot_len = len;
    query.__bindgen_anon_3.ipv4_src = source.0;
    query.__bindgen_anon_4.ipv4_dst = destination.0;
    query
}

#[inline(always)]
fn fib_query6(entry: u32, source: &Address6, destination: &Address6, len: u16) -> FibQuery {
    let words = |&Address6([high, low]): &Address6| {
        [high as u32, (high >> 32) as u32, low as u32, (low >> 32) as u32]
    };
    let mut query = fib_query(entry, Address::UNSPECIFIED, Address::UNSPECIFIED, len);
    query.family = AF_INET6;
    query.__bindgen_anon_3.ipv6_src = words(source);
    query.__bindgen_anon_4.ipv6_dst = words(destination);
    query
}

pub struct Path {
    /// The interface by which a packet that fits would leave, or else that of its entry.
    pub exit: u32,
    /// The MTU of a path that the packet does not fit.
    pub mtu: u16,
}

pub enum Exit {
    /// The index of an interface; that of the entry if the route names none.
    By(u32),
    /// The packet is for this host, or has no route.
    None,
    /// The entry is gone, or does not forward.
    Unknown,
}

/// The one bounds check for direct packet access.
///
/// Fields are accessed whole, at whatever alignment they have: eBPF allows that in packets.
#[inline(always)]
fn within<T>(start: usize, end: usize, offset: usize) -> Option<*mut T> {
    (start + offset + size_of::<T>() <= end).then_some((start + offset) as *mut T)
}

/// A packet at an XDP hook.
pub struct Frame {
    context: XdpContext,
    start: usize,
    end: usize,
}

impl Bytes for Frame {
    #[inline(always)]
    fn load<T: Copy>(&self, offset: usize) -> Option<T> {
        // SAFETY: it is in bounds.
        within::<T>(self.start, self.end, offset).map(|value| unsafe { value.read() })
    }

    #[inline(always)]
    fn load_into<T: Copy>(&self, offset: usize, value: &mut T) -> bool {
        self.load(offset).map(|loaded| *value = loaded).is_some()
    }

    fn len(&self) -> usize {
        self.end - self.start
    }
}

/// XDP's stack has no room for it.
#[aya_ebpf::macros::map(name = "route_query")]
static QUERY: PerCpuArray<FibQuery> = PerCpuArray::with_max_entries(1, 0);

/// Where the kernel would send a packet.
pub struct Route {
    pub index: u32,
    /// Destination, then source.
    pub macs: [u32; 3],
}

impl Frame {
    #[inline(always)]
    pub fn new(context: XdpContext) -> Self {
        Self { start: context.data(), end: context.data_end(), context }
    }

    /// Writes within headers that were loaded before, so it cannot miss.
    #[inline(always)]
    pub fn store<T>(&self, offset: usize, value: T) {
        if let Some(field) = within::<T>(self.start, self.end, offset) {
            // SAFETY: it is in bounds, and no reference into the packet exists.
            unsafe { field.write(value) }
        }
    }

    /// `None` without a route or a neighbour, or if `len` is over the route's MTU.
    #[inline(always)]
    pub fn route(&self, source: Address, destination: Address, len: u16) -> Option<Route> {
        self.look_up(
            #[inline(always)]
            |entry| fib_query(entry, source, destination, len),
        )
    }

    #[inline(always)]
    pub fn route6(&self, source: &Address6, destination: &Address6, len: u16) -> Option<Route> {
        self.look_up(
            #[inline(always)]
            |entry| fib_query6(entry, source, destination, len),
        )
    }

    /// The same frame, with offsets that count from `len` bytes further on.
    #[inline(always)]
    pub fn behind(&self, len: usize) -> Self {
        Self { context: XdpContext::new(self.context.ctx), start: self.start + len, end: self.end }
    }

    /// Takes `change` bytes from the frame's start, or adds them if it is negative. A failure changes nothing.
    #[inline(always)]
    pub fn move_start(&mut self, change: i32) -> Option<()> {
        // SAFETY: the helper takes the context and a number. The bounds that it voids are read again.
        unsafe {
            let result = helpers::bpf_xdp_adjust_head(self.context.ctx, change);
            self.start = (&raw const (*self.context.ctx).data).read_volatile() as usize;
            self.end = (&raw const (*self.context.ctx).data_end).read_volatile() as usize;
            (result == 0).then_some(())
        }
    }

    #[inline(always)]
    fn look_up(&self, query: impl FnOnce(u32) -> FibQuery) -> Option<Route> {
        with_own(
            &QUERY,
            0,
            #[inline(always)]
            |place| {
                *place = query(self.context.ingress_ifindex() as u32);
                self.ask(place)
            },
        )
    }

    #[inline(always)]
    fn ask(&self, query: &mut FibQuery) -> Option<Route> {
        // SAFETY: the helper is told the query's size. The two MAC addresses lie side by side at its end,
        // four-byte aligned.
        unsafe {
            let size = size_of::<FibQuery>() as i32;
            let result = helpers::bpf_fib_lookup(self.context.as_ptr(), query, size, 0);
            let [s0, s1, s2, d0, d1, d2] = (&raw const query.smac).cast::<[u16; 6]>().read();
            let join = |low: u16, high: u16| u32::from(low) | u32::from(high) << 16;
            (result == BPF_FIB_LKUP_RET_SUCCESS.into())
                .then_some(Route { index: query.ifindex, macs: [join(d0, d1), join(d2, s0), join(s1, s2)] })
        }
    }

    #[inline(always)]
    pub fn redirect(&self, index: u32) -> u32 {
        // SAFETY: the helper takes only numbers.
        unsafe { helpers::bpf_redirect(index, 0) as u32 }
    }
}

/// An element that belongs to this CPU's XDP programs.
#[inline(always)]
pub fn with_own<V, R>(map: &PerCpuArray<V>, index: u32, run: impl FnOnce(&mut V) -> Option<R>) -> Option<R> {
    // SAFETY: the element is this CPU's, and XDP programs do not interrupt each other.
    run(unsafe { &mut *map.get_ptr_mut(index)? })
}
