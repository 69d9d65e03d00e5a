//! NAT events (RFC 8158) in IPFIX messages (RFC 7011).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

const VERSION: u16 = 10;
const OBSERVATION_DOMAIN: u32 = 1;
const TEMPLATE_SET: u16 = 2;
const HEADER_LEN: usize = 16;
/// RFC 7011 §10.3.3 advises 512 octets for a packet while the path's MTU is unknown. IPv6 and UDP take 48.
const MAX_MESSAGE_LEN: usize = 512 - 48;

// The information elements of RFC 8158 §4.2.
const PROTOCOL_IDENTIFIER: u16 = 4;
const SOURCE_TRANSPORT_PORT: u16 = 7;
const SOURCE_IPV4_ADDRESS: u16 = 8;
const SOURCE_IPV6_ADDRESS: u16 = 27;
const POST_NAT_SOURCE_IPV4_ADDRESS: u16 = 225;
const POST_NAPT_SOURCE_TRANSPORT_PORT: u16 = 227;
const NAT_EVENT: u16 = 230;
const TIME_STAMP: u16 = 323;
const PORT_RANGE_START: u16 = 361;
const PORT_RANGE_END: u16 = 362;

// The events of §4.3. One more than each is its end.
const NAT44_BIB_CREATE: u8 = 8;
const NAT64_BIB_CREATE: u8 = 10;
const PORT_BLOCK_ALLOCATION: u8 = 16;

pub struct Record {
    pub unix_ms: u64,
    pub begins: bool,
    pub source: IpAddr,
    pub external: Ipv4Addr,
    pub subject: Subject,
}

pub enum Subject {
    /// §4.6.10.
    Block { first: u16, last: u16 },
    /// §4.6.3 and §4.6.4. Behind an AFTR, only the B4 tells whose `source` is.
    Binding { protocol: u8, internal_port: u16, external_port: u16, b4: Option<Ipv6Addr> },
}

type Field = (u16, Vec<u8>);

impl Record {
    /// Its template's id, and the natEvent of a beginning.
    fn class(&self) -> (u16, u8) {
        match (&self.subject, self.source) {
            (Subject::Block { .. }, IpAddr::V4(_)) => (256, PORT_BLOCK_ALLOCATION),
            (Subject::Block { .. }, IpAddr::V6(_)) => (257, PORT_BLOCK_ALLOCATION),
            (Subject::Binding { b4: None, .. }, IpAddr::V4(_)) => (258, NAT44_BIB_CREATE),
            (Subject::Binding { .. }, IpAddr::V6(_)) => (259, NAT64_BIB_CREATE),
            (Subject::Binding { b4: Some(_), .. }, IpAddr::V4(_)) => (260, NAT44_BIB_CREATE),
        }
    }

    fn fields(&self) -> Vec<Field> {
        let port = |element, port: u16| (element, port.to_be_bytes().to_vec());
        let mut fields = vec![
            (TIME_STAMP, self.unix_ms.to_be_bytes().to_vec()),
            (NAT_EVENT, vec![self.class().1 + u8::from(!self.begins)]),
            source(self.source),
            (POST_NAT_SOURCE_IPV4_ADDRESS, self.external.octets().to_vec()),
        ];
        match self.subject {
            Subject::Block { first, last } => {
                fields.extend([port(PORT_RANGE_START, first), port(PORT_RANGE_END, last)])
            }
            Subject::Binding { protocol, internal_port, external_port, b4 } => {
                fields.push((PROTOCOL_IDENTIFIER, vec![protocol]));
                fields.push(port(SOURCE_TRANSPORT_PORT, internal_port));
                fields.push(port(POST_NAPT_SOURCE_TRANSPORT_PORT, external_port));
                fields.extend(b4.filter(|_| self.source.is_ipv4()).map(|b4| source(b4.into())));
            }
        }
        fields
    }
}

fn source(address: IpAddr) -> Field {
    match address {
        IpAddr::V4(address) => (SOURCE_IPV4_ADDRESS, address.octets().to_vec()),
        IpAddr::V6(address) => (SOURCE_IPV6_ADDRESS, address.octets().to_vec()),
    }
}

/// A message with as many of the first records as fit, and their number. `sequence` counts earlier records.
///
/// Each message brings its own templates, so a collector that has just started can read it (RFC 7011 §8.4).
pub fn message(records: &[Record], sequence: u32, unix_seconds: u32) -> (Vec<u8>, usize) {
    let (mut sets, mut described, mut count) = (Vec::<(u16, Vec<u8>)>::new(), Vec::new(), 0);
    let mut len = HEADER_LEN;
    for record in records {
        let ((id, _), fields) = (record.class(), record.fields());
        let template = (!described.contains(&id)).then(|| (TEMPLATE_SET, template(id, &fields)));
        let data = Vec::from_iter(fields.into_iter().flat_map(|(_, value)| value));
        let continues = sets.last().is_some_and(|(last, _)| *last == id);
        len +=
            template.as_ref().map_or(0, |(_, it)| 4 + it.len()) + if continues { 0 } else { 4 } + data.len();
        if len > MAX_MESSAGE_LEN {
            break;
        }
        described.push(id);
        sets.extend(template);
        match sets.last_mut() {
            Some((_, set)) if continues => set.extend(data),
            _ => sets.push((id, data)),
        }
        count += 1;
    }
    let mut body = [unix_seconds, sequence, OBSERVATION_DOMAIN].map(u32::to_be_bytes).concat();
    body.extend(sets.iter().flat_map(|(id, set)| framed(*id, set)));
    (framed(VERSION, &body), count)
}

fn template(id: u16, fields: &[Field]) -> Vec<u8> {
    let specifiers = fields.iter().flat_map(|(element, value)| [*element, value.len() as u16]);
    [id, fields.len() as u16].into_iter().chain(specifiers).flat_map(u16::to_be_bytes).collect()
}

/// A message and a set both begin with a number and their whole length.
fn framed(number: u16, body: &[u8]) -> Vec<u8> {
    [&number.to_be_bytes(), &(4 + body.len() as u16).to_be_bytes(), body].concat()
}
