//! Writes captured packets as pcapng.
//!
//! libpcap reads a file only if all of its interfaces have one link type. So every packet gets a plain Ethernet header.

use std::borrow::Cow;
use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use pcap_file::pcapng::blocks::ENHANCED_PACKET_BLOCK;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption,
};
use pcap_file::pcapng::blocks::interface_statistics::{InterfaceStatisticsBlock, InterfaceStatisticsOption};
use pcap_file::pcapng::{PcapNgWriteError, PcapNgWriter};
use pcap_file::{DataLink, Endianness};

const MACS_LEN: usize = 12;
const ETHERNET_LEN: usize = 14;
/// The values of `epb_flags`.
const INBOUND: u32 = 1;
const OUTBOUND: u32 = 2;

pub struct Frame<'a> {
    pub time: SystemTime,
    pub interface: u32,
    pub is_leaving: bool,
    /// It is empty on a bare link, and may have a VLAN tag.
    pub link_header: &'a [u8],
    /// What was kept from the IP header on, and how long that was in all.
    pub packet: &'a [u8],
    pub len: u32,
}

pub struct Writer {
    blocks: PcapNgWriter<Vec<u8>>,
    /// Each interface's number in the file, by its index.
    interfaces: HashMap<u32, u32>,
    snap_len: u32,
}

impl Writer {
    pub fn new(snap_len: u32) -> Result<Self, PcapNgWriteError> {
        Ok(Self {
            blocks: PcapNgWriter::with_endianness(Vec::new(), Endianness::native())?,
            interfaces: HashMap::new(),
            snap_len,
        })
    }

    /// Describes the interface, unless that has been done, and returns its number in the file.
    pub fn describe(&mut self, index: u32, name: impl FnOnce() -> String) -> Result<u32, PcapNgWriteError> {
        if let Some(&number) = self.interfaces.get(&index) {
            return Ok(number);
        }
        let options = vec![InterfaceDescriptionOption::IfName(name().into())];
        let block =
            InterfaceDescriptionBlock { linktype: DataLink::ETHERNET, snaplen: self.snap_len, options };
        self.blocks.write_pcapng_block(block)?;
        let number = self.interfaces.len() as u32;
        self.interfaces.insert(index, number);
        Ok(number)
    }

    /// `lost` is how many packets are missing just before this one.
    pub fn write(
        &mut self,
        frame: &Frame,
        name: impl FnOnce() -> String,
        lost: u64,
    ) -> Result<(), PcapNgWriteError> {
        let macs = frame.link_header.first_chunk().unwrap_or(&[0; MACS_LEN]);
        let is_ipv6 = frame.packet.first().is_some_and(|first| first >> 4 == 6);
        let ether_type: u16 = if is_ipv6 { 0x86dd } else { 0x0800 };
        let mut data = [macs, &ether_type.to_be_bytes()[..], frame.packet].concat();
        data.truncate(self.snap_len as usize);
        let mut options =
            vec![EnhancedPacketOption::Flags(if frame.is_leaving { OUTBOUND } else { INBOUND })];
        options.extend((lost != 0).then_some(EnhancedPacketOption::DropCount(lost)));
        let block = EnhancedPacketBlock {
            interface_id: self.describe(frame.interface, name)?,
            timestamp: since_1970(frame.time),
            original_len: frame.len.saturating_add(ETHERNET_LEN as u32),
            data: Cow::Owned(data),
            options,
        };
        self.blocks.write_pcapng_block(block).map(drop)
    }

    /// Writes a whole Ethernet frame, as sent by the interface that has this number in the file.
    pub fn write_sent(
        &mut self,
        interface_id: u32,
        time: SystemTime,
        frame: &[u8],
    ) -> Result<(), PcapNgWriteError> {
        let block = EnhancedPacketBlock {
            interface_id,
            timestamp: since_1970(time),
            original_len: frame.len() as u32,
            data: Cow::Borrowed(&frame[..frame.len().min(self.snap_len as usize)]),
            options: vec![EnhancedPacketOption::Flags(OUTBOUND)],
        };
        self.blocks.write_pcapng_block(block).map(drop)
    }

    /// Ends the file with its statistics. Nobody knows the interface of a lost packet, so the first one has them all.
    pub fn finish(&mut self, now: SystemTime, lost: u64) -> Result<(), PcapNgWriteError> {
        for interface_id in 0..self.interfaces.len() as u32 {
            let options =
                vec![InterfaceStatisticsOption::IsbOsDrop(if interface_id == 0 { lost } else { 0 })];
            self.blocks.write_pcapng_block(InterfaceStatisticsBlock {
                interface_id,
                timestamp: since_1970(now),
                options,
            })?;
        }
        Ok(())
    }

    /// How many bytes have been written and not yet taken.
    pub fn waiting(&self) -> usize {
        self.blocks.get_ref().len()
    }

    pub fn take(&mut self) -> Vec<u8> {
        std::mem::take(self.blocks.get_mut())
    }
}

fn since_1970(time: SystemTime) -> Duration {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default()
}

/// Each block of what a [`Writer`] on this machine has written, and whether it is a packet.
pub fn blocks(mut bytes: &[u8]) -> impl Iterator<Item = (&[u8], bool)> {
    std::iter::from_fn(move || {
        let word = |at: usize| Some(u32::from_ne_bytes(*bytes.get(at..)?.first_chunk()?));
        let (is_packet, len) = (word(0)? == ENHANCED_PACKET_BLOCK, word(4).filter(|&len| len != 0)?);
        let block;
        (block, bytes) = bytes.split_at_checked(len as usize)?;
        Some((block, is_packet))
    })
}
