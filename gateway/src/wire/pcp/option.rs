//! Options (RFC 6887 §7.3 and §13, RFC 7220, RFC 7225, RFC 7753).

use std::net::IpAddr;
use std::num::NonZeroU16;

use ipnet::IpNet;

use super::{MAX_MESSAGE_LEN, Prefix64, Reader, WireError, address_field};
use crate::net::{Filter, Port};

const THIRD_PARTY: u8 = 1;
const PREFER_FAILURE: u8 = 2;
const FILTER: u8 = 3;
const DESCRIPTION: u8 = 128;
const PREFIX64: u8 = 129;
const PORT_SET: u8 = 130;
/// Codes from here up may be ignored by a receiver that does not know them.
const FIRST_OPTIONAL: u8 = 128;

const HEADER_LEN: usize = 4;
const MAX_DESCRIPTION_LEN: usize = 1016;
/// The bits of `::ffff:0:0/96`, which a FILTER's prefix length counts for IPv4.
const MAPPED_PREFIX_LEN: u8 = 96;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PcpOption {
    ThirdParty(IpAddr),
    PreferFailure,
    Filter(Filter),
    /// FILTER with prefix length 0.
    ClearFilters,
    Description(String),
    Prefix64(Prefix64),
    PortSet(PortSet),
    Unknown(UnknownOption),
}

/// An option that a proxy passes on unread (RFC 7648 §3.4).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UnknownOption {
    pub code: u8,
    pub data: Vec<u8>,
}

impl UnknownOption {
    pub fn is_mandatory(&self) -> bool {
        self.code < FIRST_OPTIONAL
    }

    /// The bytes that it takes in a message.
    pub fn size(&self) -> usize {
        HEADER_LEN + self.data.len().next_multiple_of(4)
    }
}

/// Consecutive ports, from `first_internal_port` and from the MAP payload's external port (RFC 7753 §4).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PortSet {
    pub size: NonZeroU16,
    /// In a request, the MAP payload's internal port.
    pub first_internal_port: Port,
    /// Even ports map to even ones, and odd to odd.
    pub parity: bool,
}

impl PcpOption {
    /// Whether a server must refuse the request if it cannot process this option.
    pub fn is_mandatory(&self) -> bool {
        match self {
            Self::Description(_) | Self::Prefix64(_) | Self::PortSet(_) => false,
            Self::Unknown(option) => option.is_mandatory(),
            _ => true,
        }
    }
}

/// An option whose contents have not been looked at.
pub(super) struct RawOption<'a> {
    code: u8,
    data: &'a [u8],
}

/// Cuts the tail of a message into options.
pub(super) fn split(mut reader: Reader<'_>) -> Result<Vec<RawOption<'_>>, WireError> {
    let mut options = Vec::new();
    while let Some([code, _, high, low]) = reader.bytes() {
        let len = usize::from(u16::from_be_bytes([high, low]));
        let (padded, rest) =
            reader.0.split_at_checked(len.next_multiple_of(4)).ok_or(WireError::MalformedOption)?;
        options.push(RawOption { code, data: &padded[..len] });
        reader = Reader(rest);
    }
    Ok(options)
}

impl RawOption<'_> {
    /// `None` for an option that is to be ignored.
    pub(super) fn parse(&self) -> Option<Result<PcpOption, WireError>> {
        let mut reader = Reader(self.data);
        let option = match self.code {
            THIRD_PARTY => reader.address().map(PcpOption::ThirdParty),
            PREFER_FAILURE => Some(PcpOption::PreferFailure),
            FILTER => parse_filter(&mut reader),
            PREFIX64 => Prefix64::parse(&mut reader).map(PcpOption::Prefix64),
            PORT_SET => parse_port_set(&mut reader),
            // RFC 7220 §3: an invalid description is ignored, not refused.
            DESCRIPTION => {
                let text = str::from_utf8(self.data).ok().filter(|text| text.len() <= MAX_DESCRIPTION_LEN);
                return text.map(|text| Ok(PcpOption::Description(text.into())));
            }
            code => return Some(Ok(PcpOption::Unknown(UnknownOption { code, data: self.data.into() }))),
        };
        Some(option.filter(|_| reader.0.is_empty()).ok_or(WireError::MalformedOption))
    }
}

/// §7.3: an unknown option is an error if it is mandatory to process, and is otherwise left out.
pub(super) fn known(option: Result<PcpOption, WireError>) -> Option<Result<PcpOption, WireError>> {
    match option {
        Ok(PcpOption::Unknown(option)) => option.is_mandatory().then_some(Err(WireError::UnsupportedOption)),
        other => Some(other),
    }
}

fn parse_filter(reader: &mut Reader) -> Option<PcpOption> {
    let [_, prefix_len] = reader.bytes()?;
    let (port, address) = (reader.u16()?, reader.address()?);
    let prefix_len = match (prefix_len, address) {
        // Erratum 3891: the address and port are ignored.
        (0, _) => return Some(PcpOption::ClearFilters),
        (len, IpAddr::V4(_)) => len.checked_sub(MAPPED_PREFIX_LEN)?,
        (len, IpAddr::V6(_)) => len,
    };
    let prefix = IpNet::new(address, prefix_len).ok()?;
    Some(PcpOption::Filter(Filter { prefix, port: (port != 0).then_some(Port(port)) }))
}

fn parse_port_set(reader: &mut Reader) -> Option<PcpOption> {
    let (size, first_internal_port) = (NonZeroU16::new(reader.u16()?)?, Port(reader.u16()?));
    let [flags] = reader.bytes()?;
    Some(PcpOption::PortSet(PortSet { size, first_internal_port, parity: flags & 1 == 1 }))
}

/// Appends options to a message. Unknown ones and a description go last, in the room that the others leave.
pub(super) fn emit_all(options: &[PcpOption], out: &mut Vec<u8>) {
    let (mut description, mut unknown) = (None, Vec::new());
    for option in options {
        match option {
            PcpOption::ThirdParty(address) => emit(THIRD_PARTY, &address_field(*address), out),
            PcpOption::PreferFailure => emit(PREFER_FAILURE, &[], out),
            PcpOption::Filter(filter) => emit(FILTER, &filter_data(filter), out),
            PcpOption::ClearFilters => emit(FILTER, &[0; 20], out),
            PcpOption::Prefix64(prefix) => emit(PREFIX64, &prefix.data(), out),
            PcpOption::PortSet(set) => emit(PORT_SET, &port_set_data(*set), out),
            PcpOption::Description(text) => description = Some(text),
            PcpOption::Unknown(option) => unknown.push(option),
        }
    }
    for option in unknown {
        if out.len() + option.size() <= MAX_MESSAGE_LEN {
            emit(option.code, &option.data, out);
        }
    }
    if let (Some(text), Some(room)) = (description, MAX_MESSAGE_LEN.checked_sub(out.len() + HEADER_LEN)) {
        let len = text.floor_char_boundary(room.min(MAX_DESCRIPTION_LEN));
        emit(DESCRIPTION, &text.as_bytes()[..len], out);
    }
}

fn filter_data(filter: &Filter) -> Vec<u8> {
    let mapped = if filter.prefix.addr().is_ipv4() { MAPPED_PREFIX_LEN } else { 0 };
    let mut data = vec![0, mapped + filter.prefix.prefix_len()];
    data.extend(filter.port.unwrap_or(Port::ALL).0.to_be_bytes());
    data.extend(address_field(filter.prefix.addr()));
    data
}

fn port_set_data(set: PortSet) -> Vec<u8> {
    [&set.size.get().to_be_bytes()[..], &set.first_internal_port.0.to_be_bytes(), &[set.parity.into()]]
        .concat()
}

fn emit(code: u8, data: &[u8], out: &mut Vec<u8>) {
    out.extend([code, 0]);
    out.extend((data.len() as u16).to_be_bytes());
    out.extend(data);
    out.resize(out.len().next_multiple_of(4), 0);
}
