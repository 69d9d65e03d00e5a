//! The benchmark's own XDP programs: a sink, and a redirect that does nothing else.
#![no_std]
#![no_main]

use aya_ebpf::Global;
use aya_ebpf::bindings::BPF_RB_NO_WAKEUP;
use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use aya_ebpf::helpers::{bpf_ktime_get_ns, bpf_redirect, bpf_xdp_get_buff_len, bpf_xdp_load_bytes};
use aya_ebpf::macros::{map, xdp};
use aya_ebpf::maps::{Array, PerCpuArray, RingBuf};
use aya_ebpf::programs::XdpContext;

/// The offset of the word that a NAT must have changed, its expected bits, and their mask.
#[unsafe(no_mangle)]
static EXPECTED: Global<[u32; 3]> = Global::new([0; 3]);

/// The offset of a datagram's payload, and the word that begins it in a tagged frame. The frame's number follows.
#[unsafe(no_mangle)]
static TAG: Global<[u32; 2]> = Global::new([0; 2]);

/// The index of the interface that the redirect sends to.
#[unsafe(no_mangle)]
static EGRESS: Global<u32> = Global::new(0);

/// Packets that reached the sink: at 0 those with the expected word, at 1 the others.
#[map]
static ARRIVALS: PerCpuArray<u64> = PerCpuArray::with_max_entries(2, 0);

/// While this is set, the sink copies each frame to `FRAMES`.
#[map]
static RECORDING: Array<u32> = Array::with_max_entries(1, 0);

#[map]
static FRAMES: RingBuf = RingBuf::with_byte_size(2 << 20, 0);

/// When each tagged frame arrived, by its number. The rig sets the size.
#[map]
static TIMES: Array<u64> = Array::with_max_entries(1, 0);

/// The start of a frame, and the length of all of it.
#[repr(C)]
struct Record {
    start: [u8; START_LEN],
    len: u16,
}

const START_LEN: usize = 102;
const IPV4: u16 = 0x0800_u16.to_be();
const IPV6: u16 = 0x86dd_u16.to_be();
const ICMP: u8 = 1;
const IPV4_IN_IPV6: u8 = 4;
const TCP: u8 = 6;
const UDP: u8 = 17;

/// Counts and drops the load. The rest, such as ARP and announcements, goes on to the kernel.
#[xdp]
fn sink(context: XdpContext) -> u32 {
    if is_load(&context) != Some(true) {
        return XDP_PASS;
    }
    let [offset, bits, mask] = EXPECTED.load();
    let expected = load::<u32>(&context, offset as usize & 0x7f).is_some_and(|word| word & mask == bits);
    if RECORDING.get(0).is_some_and(|on| *on != 0) {
        record(&context);
    }
    note_time(&context);
    if let Some(count) = ARRIVALS.get_ptr_mut((!expected).into()) {
        // SAFETY: the lookup succeeded, and the slot is this CPU's own.
        unsafe { *count += 1 };
    }
    XDP_DROP
}

#[xdp]
fn redirect(_context: XdpContext) -> u32 {
    // SAFETY: the helper takes no pointer, and the kernel checks the index.
    unsafe { bpf_redirect(EGRESS.load(), 0) as u32 }
}

#[inline(always)]
fn is_load(context: &XdpContext) -> Option<bool> {
    let is_unicast = load::<u8>(context, 0)? & 1 == 0;
    let protocol: u8 = match load(context, 12)? {
        IPV4 => load(context, 23)?,
        IPV6 => load(context, 20)?,
        _ => return None,
    };
    Some(is_unicast && matches!(protocol, ICMP | IPV4_IN_IPV6 | TCP | UDP))
}

#[inline(always)]
fn note_time(context: &XdpContext) {
    let [offset, tag] = TAG.load();
    if let Some([word, number]) = load::<[u32; 2]>(context, offset as usize & 0x7f)
        && word == tag
        && let Some(time) = TIMES.get_ptr_mut(u32::from_be(number))
    {
        // SAFETY: the lookup succeeded, and the helper takes no argument.
        unsafe { *time = bpf_ktime_get_ns() };
    }
}

#[inline(always)]
fn record(context: &XdpContext) {
    let Some(mut entry) = FRAMES.reserve::<Record>(0) else { return };
    // SAFETY: the context is the kernel's own, and at most the entry's length is written to it.
    unsafe {
        let (record, len) = (entry.as_mut_ptr(), bpf_xdp_get_buff_len(context.ctx));
        (*record).len = len as u16;
        bpf_xdp_load_bytes(context.ctx, 0, record.cast(), len.clamp(1, START_LEN as u64) as u32);
    }
    entry.submit(BPF_RB_NO_WAKEUP.into());
}

/// For integers only.
#[inline(always)]
fn load<T>(context: &XdpContext, offset: usize) -> Option<T> {
    let start = context.data() + offset;
    if start + size_of::<T>() > context.data_end() {
        return None;
    }
    // SAFETY: the bytes lie within the packet, and any bytes are a valid integer.
    Some(unsafe { (start as *const T).read_unaligned() })
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

/// Nothing calls this: the verifier would refuse the loop.
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}
