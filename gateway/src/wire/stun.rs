//! STUN's Binding request, and the responses to it (RFC 8489 §5, §6.3.3, §6.3.4).

use std::net::{SocketAddr, SocketAddrV4};

use stun_types::attribute::{AttributeType, ErrorCode, MappedSocketAddr, XorMappedAddress};
use stun_types::message::{BINDING, Message, MessageClass, MessageHeader, MessageType, MessageWriteVec};
use stun_types::prelude::*;
use tracing::dispatcher::{Dispatch, with_default};

/// §6.1 keeps a message below 548 bytes. A server that knows the path's MTU may send more.
pub const MAX_MESSAGE_LEN: usize = 1500;

const MAPPED_ADDRESS: AttributeType = AttributeType::new(0x0001);
/// The comprehension-required attributes of §18.3, with the reserved ones that servers of RFC 3489 still send.
const KNOWN: [u16; 17] =
    [0x01, 0x02, 0x03, 0x04, 0x05, 0x06, 0x07, 0x08, 0x09, 0x0a, 0x0b, 0x14, 0x15, 0x1c, 0x1d, 0x1e, 0x20];

/// It must be cryptographically random (§5).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TransactionId(pub [u8; 12]);

impl TransactionId {
    fn encoded(self) -> stun_types::message::TransactionId {
        self.0.iter().fold(0, |number, &byte| number << 8 | u128::from(byte)).into()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Response {
    /// The request's source, as the server saw it.
    Mapped(SocketAddrV4),
    Error(u16),
    /// It has no IPv4 address and no error code, or has an attribute that must be understood and is not.
    Unusable,
}

/// Why a datagram is discarded (§6.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WireError {
    Malformed,
    NotAResponse,
    OtherTransaction,
}

impl WireError {
    pub fn reason(self) -> &'static str {
        match self {
            Self::Malformed => "malformed",
            Self::NotAResponse => "not_a_response",
            Self::OtherTransaction => "other_transaction",
        }
    }
}

/// The request has no SOFTWARE attribute, which would tell a stranger what this gateway runs (§16.1.2).
pub fn request(id: TransactionId) -> Vec<u8> {
    let kind = MessageType::from_class_method(MessageClass::Request, BINDING);
    Message::builder(kind, id.encoded(), MessageWriteVec::new()).finish()
}

impl Response {
    pub fn parse(datagram: &[u8], id: TransactionId) -> Result<Self, WireError> {
        // The parser logs a warning for each fault, so anyone could fill the log.
        with_default(&Dispatch::none(), || {
            let header = MessageHeader::from_bytes(datagram).or(Err(WireError::Malformed))?;
            if datagram.len() != MessageHeader::LENGTH + usize::from(header.data_length()) {
                return Err(WireError::Malformed);
            }
            let message = Message::from_bytes(datagram).or(Err(WireError::Malformed))?;
            if !(message.is_response() && message.has_method(BINDING)) {
                Err(WireError::NotAResponse)
            } else if message.transaction_id() != id.encoded() {
                Err(WireError::OtherTransaction)
            } else {
                Ok(Self::of(&message).unwrap_or(Self::Unusable))
            }
        })
    }

    fn of(message: &Message<'_>) -> Option<Self> {
        let mut kinds = message.iter_attributes().map(|(_, attribute)| attribute.get_type());
        if kinds.any(|kind| kind.comprehension_required() && !KNOWN.contains(&kind.value())) {
            return None;
        } else if message.has_class(MessageClass::Error) {
            return Some(Self::Error(message.attribute::<ErrorCode>().ok()?.code()));
        }
        let mapped = match message.raw_attribute(XorMappedAddress::TYPE) {
            Some(raw) => XorMappedAddress::try_from(&raw).ok()?.addr(message.transaction_id()),
            // A server of RFC 3489 has only this attribute, which a NAT may have rewritten (§14.2).
            None => MappedSocketAddr::from_raw(&message.raw_attribute(MAPPED_ADDRESS)?).ok()?.addr(),
        };
        if let SocketAddr::V4(mapped) = mapped { Some(Self::Mapped(mapped)) } else { None }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ID: TransactionId = TransactionId(*b"twelve bytes");
    /// 192.0.2.1:32853, with and without the magic cookie's mask.
    const MASKED: &[u8] = b"\x00\x20\x00\x08\x00\x01\xa1\x47\xe1\x12\xa6\x43";
    const PLAIN: &[u8] = b"\x00\x01\x00\x08\x00\x01\x80\x55\xc0\x00\x02\x01";

    fn message(kind: u16, attributes: &[&[u8]]) -> Vec<u8> {
        let body = attributes.concat();
        [&kind.to_be_bytes()[..], &(body.len() as u16).to_be_bytes(), b"\x21\x12\xa4\x42", &ID.0, &body]
            .concat()
    }

    #[test]
    fn a_request_is_a_bare_header() {
        assert_eq!(request(ID), b"\x00\x01\x00\x00\x21\x12\xa4\x42twelve bytes");
    }

    proptest::proptest! {
        #![proptest_config(proptest::test_runner::Config::with_cases(20_000))]

        /// The attributes are those that the parser looks into, with values of any length.
        #[test]
        fn an_address_comes_only_from_a_success_that_has_one(
            kind in proptest::sample::select(vec![0x0101_u16, 0x0111]),
            attributes in proptest::collection::vec(
                (
                    proptest::sample::select(vec![0x01_u16, 0x08, 0x09, 0x1c, 0x20, 0x8028]),
                    proptest::collection::vec(0..5_u8, 0..24),
                ),
                0..5,
            ),
        ) {
            let encode = |(kind, value): &(u16, Vec<u8>)| {
                let padding = &[0; 3][..value.len().next_multiple_of(4) - value.len()];
                [&kind.to_be_bytes()[..], &(value.len() as u16).to_be_bytes(), value, padding].concat()
            };
            let body = Vec::from_iter(attributes.iter().flat_map(encode));
            if let Ok(Response::Mapped(_)) = Response::parse(&message(kind, &[&body]), ID) {
                let is_ipv4 = |(kind, value): &(u16, Vec<u8>)| matches!((kind, &value[..]), (0x01 | 0x20, [_, 1, _, _, _, _, _, _]));
                assert!(kind == 0x0101 && attributes.iter().any(is_ipv4));
            }
        }
    }

    #[test]
    fn each_kind_of_response_is_told_apart() {
        let mapped = Ok(Response::Mapped("192.0.2.1:32853".parse().unwrap()));
        let success = |attributes: &[&[u8]]| message(0x0101, attributes);
        let rewritten = b"\x00\x01\x00\x08\x00\x01\x80\x55\x0a\x00\x00\x02";
        let source = b"\x00\x04\x00\x08\x00\x01\x0d\x96\xc0\x00\x02\x09";
        let ipv6 = [&b"\x00\x20\x00\x14\x00\x02"[..], &[7; 18]].concat();
        for (case, datagram, expected) in [
            ("RFC 8489", success(&[MASKED]), mapped),
            ("RFC 3489", success(&[PLAIN, source]), mapped),
            ("a NAT has rewritten the plain address", success(&[rewritten, MASKED]), mapped),
            ("an optional attribute", success(&[b"\xc0\x57\x00\x01x\0\0\0", MASKED]), mapped),
            ("a required attribute", success(&[MASKED, b"\x70\x57\x00\x00"]), Ok(Response::Unusable)),
            ("no address", success(&[]), Ok(Response::Unusable)),
            ("IPv6", success(&[&ipv6]), Ok(Response::Unusable)),
            ("an error", message(0x0111, &[b"\x00\x09\x00\x04\0\0\x04\x01"]), Ok(Response::Error(401))),
            ("an error with no code", message(0x0111, &[MASKED]), Ok(Response::Unusable)),
            ("our own request", request(ID), Err(WireError::NotAResponse)),
            ("another method", message(0x0103, &[MASKED]), Err(WireError::NotAResponse)),
            ("a wrong fingerprint", success(&[MASKED, b"\x80\x28\x00\x04abcd"]), Err(WireError::Malformed)),
            ("cut short", success(&[MASKED])[..28].to_vec(), Err(WireError::Malformed)),
            ("bytes after its end", [&success(&[])[..], MASKED].concat(), Err(WireError::Malformed)),
            ("empty", Vec::new(), Err(WireError::Malformed)),
        ] {
            assert_eq!(Response::parse(&datagram, ID), expected, "{case}");
        }
        assert_eq!(
            Response::parse(&success(&[MASKED]), TransactionId([0; 12])),
            Err(WireError::OtherTransaction)
        );
    }
}
