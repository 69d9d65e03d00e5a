//! The helpers that need no packet, and the switches that the daemon sets at load time.

use aya_ebpf::bindings::BPF_F_INGRESS;
use aya_ebpf::bindings::bpf_func_id::BPF_FUNC_jiffies64;
use aya_ebpf::helpers::generated as helpers;
use gateway_common::settings::Features;
use gateway_common::sizes::{Size, Sizes};

/// The daemon overwrites this value when it loads the programs.
#[unsafe(no_mangle)]
static FEATURES: u32 = 0;

/// Whether any of these is on. The verifier knows the answer, and removes the branch that is not taken.
#[inline(always)]
pub fn is_on(features: Features) -> bool {
    // SAFETY: it is a static. The volatile read keeps the compiler from using the initial value.
    Features(unsafe { (&raw const FEATURES).read_volatile() }).any(features)
}

/// The daemon overwrites these too.
#[unsafe(no_mangle)]
static SIZES: Sizes = [0; _];

/// The verifier knows the answer, as it does that of [`is_on`].
#[inline(always)]
pub fn size(size: Size) -> u32 {
    // SAFETY: it is a static. The volatile read keeps the compiler from using the initial value.
    unsafe { (&raw const SIZES[size as usize]).read_volatile() }
}

/// The TC action that has this interface receive the packet.
#[inline(always)]
pub fn receive_on(index: u32) -> i32 {
    // SAFETY: the helper takes only numbers.
    unsafe { helpers::bpf_redirect(index, BPF_F_INGRESS.into()) as i32 }
}

/// The action, in XDP or on TC, that sends the packet out of this device.
#[inline(always)]
pub fn redirect(index: u32) -> u32 {
    // SAFETY: the helper takes only numbers.
    unsafe { helpers::bpf_redirect(index, 0) as u32 }
}

/// The number of the CPU that runs the program.
pub fn cpu() -> u32 {
    // SAFETY: the helper takes nothing.
    unsafe { helpers::bpf_get_smp_processor_id() }
}

/// Many functions fetch a context and never ask it the time. The compiler may drop this call there, as it may no helper's.
#[inline(always)]
pub fn jiffies() -> u64 {
    let jiffies;
    // SAFETY: the helper takes nothing, and changes only these registers. An earlier answer of the same run will do.
    unsafe {
        core::arch::asm!(
            "call {helper}",
            helper = const BPF_FUNC_jiffies64,
            out("r0") jiffies, out("r1") _, out("r2") _, out("r3") _, out("r4") _, out("r5") _,
            options(pure, nomem, nostack),
        );
    }
    jiffies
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

/// Calls `step` with 0, 1, 2 and so on, at most `limit` times, while it returns true.
///
/// The verifier would follow a plain loop round by round, and give up.
#[inline(always)]
pub fn repeat<F: FnMut(u32) -> bool>(limit: u32, mut step: F) {
    extern "C" fn call<F: FnMut(u32) -> bool>(round: u64, step: &mut F) -> u64 {
        // The verifier wants to see 0 or 1, and knows nothing of what a global function returns.
        opaque((!step(round as u32)).into()) & 1
    }
    // SAFETY: the helper calls `call` with the pointer to `step`, and only before it returns.
    unsafe { helpers::bpf_loop(limit, call::<F> as *mut _, (&raw mut step).cast(), 0) };
}

/// Waits for another CPU to finish a step that takes it some microseconds at most.
#[inline(always)]
pub fn wait_while(is_under_way: impl Fn() -> bool) {
    /// These rounds last milliseconds, since a virtual CPU may be held up.
    const MOST_ROUNDS: u32 = 1 << 20;
    repeat(
        MOST_ROUNDS,
        #[inline(always)]
        move |_| is_under_way(),
    );
}

/// The same number, of which the compiler knows nothing. So it keeps a check that the verifier needs.
#[inline(always)]
pub fn opaque(mut number: u64) -> u64 {
    // SAFETY: the instruction changes nothing. An empty text would give two lines one place, which the kernel refuses.
    unsafe { core::arch::asm!("{0} = {0}", inout(reg) number, options(nomem, nostack)) };
    number
}

/// The same reference. The compiler cannot move arithmetic on it before a check for null, which the verifier refuses.
#[inline(always)]
pub fn checked<T>(reference: &T) -> &T {
    // SAFETY: the address is unchanged.
    unsafe { &*(opaque(core::ptr::from_ref(reference) as u64) as *const T) }
}

/// The same reference. The compiler must keep the value where it is, and cannot take it apart into words of its own.
#[inline(always)]
pub fn in_memory<T>(reference: &mut T) -> &mut T {
    // SAFETY: the address is unchanged, and the borrow passes on to the result.
    unsafe { &mut *(opaque(core::ptr::from_mut(reference) as u64) as *mut T) }
}
