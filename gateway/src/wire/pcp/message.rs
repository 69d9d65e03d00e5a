//! Whole requests and responses (RFC 6887 §7).

use std::net::IpAddr;

use super::{
    Lifetime, MAX_MESSAGE_LEN, Opcode, Operation, PcpOption, Reader, ResultCode, UnknownOption, WireError,
    address_field, option,
};

const VERSION: u8 = 2;
pub(super) const R_BIT: u8 = 0x80;
pub(super) const HEADER_LEN: usize = 24;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    pub lifetime: Lifetime,
    pub client: IpAddr,
    pub operation: Operation,
    pub options: Vec<PcpOption>,
}

impl Request {
    pub fn emit(&self) -> Vec<u8> {
        let mut out = vec![VERSION, self.operation.opcode().0, 0, 0];
        out.extend(self.lifetime.0.to_be_bytes());
        out.extend(address_field(self.client));
        self.operation.emit(&mut out);
        option::emit_all(&self.options, &mut out);
        out
    }
}

/// A request of sound version and length. Its parts fail one by one, so that a server can report errors
/// in the standard's order.
pub struct RequestView<'a> {
    pub lifetime: Lifetime,
    pub client: IpAddr,
    /// `None` for an opcode that RFC 6887 does not define.
    pub operation: Option<Operation>,
    options: Reader<'a>,
}

impl<'a> RequestView<'a> {
    pub fn new(bytes: &'a [u8]) -> Result<Self, WireError> {
        let opcode = check_header(bytes, 0)?;
        let mut reader = Reader(bytes);
        let (Some(_), Some(lifetime), Some(client)) = (reader.u32(), reader.u32(), reader.address()) else {
            return Err(WireError::Truncated);
        };
        let operation = match Operation::parse(opcode, &mut reader) {
            Err(WireError::UnsupportedOpcode) => None,
            parsed => Some(parsed?),
        };
        Ok(Self { lifetime: Lifetime(lifetime), client, operation, options: reader })
    }

    /// The options in their order, without those that may be ignored. Fails if their framing is broken.
    pub fn options(&self) -> Result<impl Iterator<Item = Result<PcpOption, WireError>>, WireError> {
        Ok(self.all_options()?.filter_map(option::known))
    }

    /// The same, with the unknown ones as they came.
    pub fn all_options(&self) -> Result<impl Iterator<Item = Result<PcpOption, WireError>>, WireError> {
        Ok(option::split(self.options)?.into_iter().filter_map(|raw| raw.parse()))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Response {
    pub result: ResultCode,
    pub lifetime: Lifetime,
    pub epoch: u32,
    pub operation: Operation,
    pub options: Vec<PcpOption>,
}

impl Response {
    /// Leaves out the options that it cannot read: an error response echoes even malformed ones.
    pub fn parse(bytes: &[u8]) -> Result<Self, WireError> {
        let mut response = Self::parse_all(bytes)?;
        response.options.retain(|option| !matches!(option, PcpOption::Unknown(_)));
        Ok(response)
    }

    /// The options that [`Self::parse`] leaves out for being unknown.
    pub fn unknown_options(bytes: &[u8]) -> Vec<UnknownOption> {
        let options = Self::parse_all(bytes).map(|response| response.options).unwrap_or_default();
        let unknown = |option| if let PcpOption::Unknown(option) = option { Some(option) } else { None };
        options.into_iter().filter_map(unknown).collect()
    }

    fn parse_all(bytes: &[u8]) -> Result<Self, WireError> {
        let opcode = check_header(bytes, R_BIT)?;
        let mut reader = Reader(bytes);
        let (Some([_, _, _, result]), Some(lifetime), Some(epoch), Some(_reserved)) =
            (reader.bytes(), reader.u32(), reader.u32(), reader.bytes::<12>())
        else {
            return Err(WireError::Truncated);
        };
        let operation = Operation::parse(opcode, &mut reader)?;
        let options = option::split(reader)?.iter().filter_map(|raw| raw.parse()?.ok()).collect();
        Ok(Self { result: ResultCode(result), lifetime: Lifetime(lifetime), epoch, operation, options })
    }

    pub fn emit(&self) -> Vec<u8> {
        let mut out = response_fields(self.operation.opcode(), self.result, self.lifetime, self.epoch);
        out.resize(HEADER_LEN, 0);
        self.operation.emit(&mut out);
        option::emit_all(&self.options, &mut out);
        out
    }
}

/// An error response, which is a copy of the request under a response's header (§8.2).
pub fn error_response(request: &[u8], result: ResultCode, lifetime: Lifetime, epoch: u32) -> Vec<u8> {
    let opcode = Opcode(request.get(1).copied().unwrap_or_default());
    let mut out = response_fields(opcode, result, lifetime, epoch);
    // §7.2: where the request could not be parsed, the reserved bits keep the end of the client's address.
    if RequestView::new(request).is_ok_and(|view| view.operation.is_some()) {
        out.resize(HEADER_LEN, 0);
    }
    out.extend(request.iter().take(MAX_MESSAGE_LEN).skip(out.len()));
    out.resize(out.len().next_multiple_of(4).max(HEADER_LEN), 0);
    out
}

fn response_fields(opcode: Opcode, result: ResultCode, lifetime: Lifetime, epoch: u32) -> Vec<u8> {
    let mut out = vec![VERSION, opcode.0 | R_BIT, 0, result.0];
    out.extend(lifetime.0.to_be_bytes());
    out.extend(epoch.to_be_bytes());
    out
}

/// The checks of §8.2, in its order: a short request in another version is still owed an answer.
pub(super) fn check_header(bytes: &[u8], r_bit: u8) -> Result<Opcode, WireError> {
    let &[version, r_opcode, ..] = bytes else { return Err(WireError::Truncated) };
    if r_opcode & R_BIT != r_bit {
        Err(WireError::WrongDirection)
    } else if version != VERSION {
        Err(WireError::UnsupportedVersion)
    } else if bytes.len() < HEADER_LEN {
        Err(WireError::Truncated)
    } else if bytes.len() > MAX_MESSAGE_LEN || !bytes.len().is_multiple_of(4) {
        Err(WireError::BadLength)
    } else {
        Ok(Opcode(r_opcode & !R_BIT))
    }
}
