//! Which unknown opcodes and options go to the next NAT's server (RFC 7648 §3.4 and §4).

use std::net::IpAddr;
use std::num::NonZeroU16;

use super::options::Options;
use super::{Failure, Server};
use crate::net::{Internal, Protocol};
use crate::table::{Kind, Refusal};
use crate::wire::pcp::{OpaqueRequest, ResultCode, UnknownOption, WireError};

/// Leaves room in the upstream request for THIRD_PARTY and for all of a mapping's filters.
const MAX_UNKNOWN_BYTES: usize = 512;

impl Server<'_> {
    fn relays_unknown(&self) -> bool {
        self.config.upstream.relay_unknown && self.table.view().is_relaying_by_pcp()
    }

    /// Upstream takes the request for the gateway's own, so it must not get round the rules here (§4).
    pub(super) fn unknown_opcode(&self, client: IpAddr, datagram: &[u8]) -> Result<OpaqueRequest, Failure> {
        if !self.relays_unknown() {
            return Err(WireError::UnsupportedOpcode.into());
        }
        let request = OpaqueRequest::new(datagram, !self.table.view().has_nat())?;
        // Only a NAT64 gives an IPv6 client any business with the next NAT.
        if !self.table.view().serves(client.into()) || client.is_ipv6() && self.config.nat64.is_none() {
            Err(Refusal::Policy.into())
        } else if request.may_name_third_party() {
            Err(Failure::new(ResultCode::UNSUPP_OPTION, "third_party_unreadable"))
        } else if self.table.is_looping(self.table.view().uplink()) {
            Err(Refusal::Loop.into())
        } else {
            Ok(request)
        }
    }

    /// Whether the option goes upstream after the `earlier` ones, rather than being ignored.
    pub(super) fn judge_unknown(
        &self,
        option: &UnknownOption,
        earlier: &[UnknownOption],
    ) -> Result<bool, Failure> {
        let fits =
            earlier.iter().chain([option]).map(UnknownOption::size).sum::<usize>() <= MAX_UNKNOWN_BYTES;
        match (option.is_mandatory(), self.relays_unknown() && fits) {
            (true, true) => Ok(true),
            (true, false) => Err(WireError::UnsupportedOption.into()),
            // It may hold an address or a port, which a NAT here would make wrong.
            (false, relayed) => Ok(relayed && !self.table.view().has_nat()),
        }
    }

    /// Refuses a MAP whose mandatory options would never reach the server that has to process them. A
    /// request about a static mapping ends here, and a deletion goes up with the mapping's own options.
    pub(super) fn check_unknown_arrive(
        &self,
        options: &Options,
        protocol: Protocol,
        internal: Internal,
        deleting: bool,
    ) -> Result<(), WireError> {
        options.check_unknown_leave()?;
        let stranded = |option: &UnknownOption| {
            let mut named =
                self.table.view().overlapping(protocol, internal, NonZeroU16::MIN, Kind::Nat).into_iter();
            named.any(|it| it.owner.is_static() || deleting && !it.owner.unknown_options().contains(option))
        };
        let mut mandatory = options.unknown.iter().filter(|option| option.is_mandatory());
        if mandatory.any(stranded) { Err(WireError::UnsupportedOption) } else { Ok(()) }
    }
}

impl Options {
    /// A pinhole is never relayed, so no server would process its mandatory options.
    pub fn check_unknown_leave(&self) -> Result<(), WireError> {
        let stranded = self.kind == Kind::Pinhole && self.unknown.iter().any(UnknownOption::is_mandatory);
        if stranded { Err(WireError::UnsupportedOption) } else { Ok(()) }
    }
}
