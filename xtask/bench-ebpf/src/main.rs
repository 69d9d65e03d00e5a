//! The benchmark's own XDP programs: a sink, and a redirect that does nothing else.
#![no_std]
#![no_main]

use aya_ebpf::Global;
use aya_ebpf::bindings::xdp_action::{XDP_DROP, XDP_PASS};
use aya_ebpf::helpers::bpf_redirect;
use aya_ebpf::macros::{map, xdp};
use aya_ebpf::maps::PerCpuArray;
use aya_ebpf::programs::XdpContext;

/// The source address, then the destination address, that the sink expects.
#[unsafe(no_mangle)]
static ADDRESSES: Global<[u32; 2]> = Global::new([0; 2]);

/// The index of the interface that the redirect sends to.
#[unsafe(no_mangle)]
static EGRESS: Global<u32> = Global::new(0);

/// UDP packets that reached the sink: at 0 those with the expected addresses, at 1 the others.
#[map]
static ARRIVALS: PerCpuArray<u64> = PerCpuArray::with_max_entries(2, 0);

/// Ethernet and IPv4, as far as the addresses.
#[repr(C, packed)]
struct Headers {
    macs: [u8; 12],
    ether_type: u16,
    before_protocol: [u8; 9],
    protocol: u8,
    checksum: u16,
    addresses: [u32; 2],
}

const IPV4: u16 = 0x0800_u16.to_be();
const UDP: u8 = 17;

/// Counts and drops UDP. The rest, such as ARP, goes on to the kernel.
#[xdp]
fn sink(context: XdpContext) -> u32 {
    let Some(addresses) = udp_addresses(&context) else { return XDP_PASS };
    let [source, destination] = ADDRESSES.load();
    let unexpected = addresses[0] != source || addresses[1] != destination;
    if let Some(count) = ARRIVALS.get_ptr_mut(unexpected.into()) {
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

fn udp_addresses(context: &XdpContext) -> Option<[u32; 2]> {
    if context.data() + size_of::<Headers>() > context.data_end() {
        return None;
    }
    // SAFETY: the headers lie within the packet, need no alignment, and any bytes are valid.
    let headers = unsafe { &*(context.data() as *const Headers) };
    (headers.ether_type == IPV4 && headers.protocol == UDP).then_some(headers.addresses)
}

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

/// Nothing calls this: the verifier would refuse the loop.
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}
