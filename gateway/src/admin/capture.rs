//! What `portgate capture` asks for, and how the answer is framed.

use serde::{Deserialize, Serialize};

use super::Selection;

#[derive(Debug, Serialize, Deserialize)]
pub struct CaptureTerms {
    pub selection: Selection,
    /// The most bytes that are kept of a packet.
    pub snap_len: u32,
    /// The capture ends after so many packets.
    pub count: Option<u64>,
}

/// The line before each part of the pcapng file.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct CapturePart {
    /// How many bytes follow the line.
    pub len: usize,
    /// The packets in the file up to the end of this part, and those that were lost.
    pub packets: u64,
    pub lost: u64,
}
