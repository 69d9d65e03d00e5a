//! Netlink messages with their attributes left as bytes.
//!
//! These serve where `netlink-packet-route` lacks a kind of message, or would refuse one for a part that is not needed.

use std::convert::Infallible;

use rtnetlink::packet_core::{
    DefaultNla, Emitable, NLA_HEADER_SIZE, NetlinkDeserializable, NetlinkHeader, NetlinkSerializable,
    NlasIterator,
};

#[derive(Clone)]
pub struct Message {
    kind: u16,
    pub payload: Vec<u8>,
}

impl Message {
    pub fn new(kind: u16, header: &[u8]) -> Self {
        Self { kind, payload: header.to_vec() }
    }

    pub fn with(mut self, kind: u16, value: &[u8]) -> Self {
        self.payload.extend(attribute(kind, value));
        self
    }
}

pub fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let attribute = DefaultNla::new(kind, value.to_vec());
    let mut bytes = vec![0; attribute.buffer_len()];
    attribute.emit(&mut bytes);
    bytes
}

/// A string as the kernel wants it.
pub fn terminated(text: &str) -> Vec<u8> {
    [text.as_bytes(), &[0]].concat()
}

pub fn values(attributes: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    NlasIterator::new(attributes).map_while(Result::ok).filter_map(|attribute| {
        let (kind, end) = (attribute.kind(), usize::from(attribute.length()));
        Some((kind, attribute.into_inner().get(NLA_HEADER_SIZE..end)?))
    })
}

pub fn value(attributes: &[u8], kind: u16) -> Option<&[u8]> {
    values(attributes).find_map(|(found, value)| (found == kind).then_some(value))
}

pub fn number<const N: usize>(attributes: &[u8], kind: u16) -> Option<[u8; N]> {
    value(attributes, kind)?.try_into().ok()
}

pub fn text(attributes: &[u8], kind: u16) -> Option<String> {
    value(attributes, kind).map(until_nul)
}

pub fn until_nul(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes.split(|&byte| byte == 0).next().unwrap_or_default()).into_owned()
}

impl NetlinkSerializable for Message {
    fn message_type(&self) -> u16 {
        self.kind
    }

    fn buffer_len(&self) -> usize {
        self.payload.len()
    }

    fn serialize(&self, buffer: &mut [u8]) {
        buffer.copy_from_slice(&self.payload);
    }
}

impl NetlinkDeserializable for Message {
    type Error = Infallible;

    fn deserialize(header: &NetlinkHeader, payload: &[u8]) -> Result<Self, Infallible> {
        Ok(Self::new(header.message_type, payload))
    }
}
