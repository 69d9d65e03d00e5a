//! Reads a packet's bytes, at either kind of hook.

use zerocopy::FromBytes;

/// The contents of a packet. The sender chooses them, so only types for which any bytes are valid can be read.
pub trait Bytes {
    fn load<T: FromBytes>(&self, offset: usize) -> Option<T>;
    /// Loads without a second copy on the stack.
    fn load_into<T: FromBytes>(&self, offset: usize, value: &mut T) -> bool;
    fn len(&self) -> usize;
}

/// The one bounds check for direct packet access.
///
/// Fields are accessed whole, at whatever alignment they have: eBPF allows that in packets.
#[inline(always)]
pub(super) fn within<T>(start: usize, end: usize, offset: usize) -> Option<*mut T> {
    (start + offset + size_of::<T>() <= end).then_some((start + offset) as *mut T)
}
