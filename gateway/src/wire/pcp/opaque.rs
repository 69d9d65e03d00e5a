//! Messages with an unknown opcode, of which a proxy can change only the header (RFC 7648 §3.4).

use std::net::IpAddr;
use std::ops::Range;

use super::message::{HEADER_LEN, R_BIT, check_header};
use super::{MAX_MESSAGE_LEN, Opcode, PcpOption, RequestView, WireError, address_field, option};

const EPOCH: Range<usize> = 8..12;
const CLIENT_ADDRESS: Range<usize> = 8..HEADER_LEN;
/// In a response, zero or the end of the client's address (RFC 6887 §7.2).
const RESERVED: Range<usize> = 12..HEADER_LEN;

#[derive(Clone, Debug)]
pub struct OpaqueRequest {
    bytes: Vec<u8>,
    opcode: Opcode,
    client: IpAddr,
    /// The THIRD_PARTY option that the proxy adds; empty if none.
    third_party: Vec<u8>,
}

impl OpaqueRequest {
    /// With `as_third_party`, the next server is told which client the proxy speaks for (RFC 7648 §3.3).
    pub fn new(bytes: &[u8], as_third_party: bool) -> Result<Self, WireError> {
        let (opcode, client) = (check_header(bytes, 0)?, RequestView::new(bytes)?.client);
        let third_party = if as_third_party { third_party(client) } else { Vec::new() };
        if bytes.len() + third_party.len() > MAX_MESSAGE_LEN {
            return Err(WireError::BadLength);
        }
        Ok(Self { bytes: bytes.to_vec(), opcode, client, third_party })
    }

    /// Where the options begin is unknown, so anything that looks like this one's header counts.
    pub fn may_name_third_party(&self) -> bool {
        let header = third_party(self.client);
        // The second byte is reserved, and a server ignores it.
        self.bytes[HEADER_LEN..].chunks_exact(4).any(|word| word[0] == header[0] && word[2..] == header[2..4])
    }

    /// The request as the proxy sends it from `source`.
    pub fn emit_from(&self, source: IpAddr) -> Vec<u8> {
        let mut out = [&self.bytes[..], &self.third_party].concat();
        out[CLIENT_ADDRESS].copy_from_slice(&address_field(source));
        out
    }

    /// The next server's response as the client gets it, under the proxy's `epoch`.
    pub fn pass_down(&self, response: &[u8], epoch: u32) -> Result<Vec<u8>, WireError> {
        if check_header(response, R_BIT)? != self.opcode {
            return Err(WireError::UnsupportedOpcode);
        }
        let mut out = response.to_vec();
        out[EPOCH].copy_from_slice(&epoch.to_be_bytes());
        if out[RESERVED].iter().any(|&byte| byte != 0) {
            out[RESERVED].copy_from_slice(&self.bytes[RESERVED]);
        }
        let added = &self.third_party;
        if let Some(at) = (HEADER_LEN..out.len()).step_by(4).rfind(|&at| out[at..].starts_with(added)) {
            out.drain(at..at + added.len());
        }
        Ok(out)
    }
}

fn third_party(host: IpAddr) -> Vec<u8> {
    let mut out = Vec::new();
    option::emit_all(&[PcpOption::ThirdParty(host)], &mut out);
    out
}
