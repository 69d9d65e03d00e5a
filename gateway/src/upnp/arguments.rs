//! An action's arguments, from text to values (UDA §2.5 defines the data types).

use std::num::IntErrorKind;
use std::ops::RangeInclusive;
use std::str::FromStr;

use super::fault::Fault;
use super::names::{Family, HostArgument, Resolved};
use super::schema::Argument;
use super::services::ip_connection::{END_PORT, EXTERNAL_PORT, MANAGE, PROTOCOL, REMOTE_HOST, START_PORT};
use super::version::Version;
use crate::net::{Port, Protocol};
use crate::wire::soap::Call;

pub struct Arguments {
    pub call: Call,
    /// Of the service type that the request names.
    pub version: Version,
    pub resolved: Resolved,
}

/// What names a mapping (§5.6.15).
#[derive(Clone, Copy)]
pub struct Key<'a> {
    pub remote_host: HostArgument<'a>,
    pub port: Port,
    pub protocol: Protocol,
}

/// The mappings that a range action is about.
pub struct Range {
    pub ports: RangeInclusive<Port>,
    pub protocol: Protocol,
}

impl Arguments {
    pub fn text(&self, Argument(name, _): Argument) -> Result<&str, Fault> {
        self.call.argument(name).ok_or(Fault::InvalidArgs("missing_argument"))
    }

    /// Reads an argument that has one plain meaning when it is absent or blank, and gives `None` then.
    pub fn optional<'a, T>(
        &'a self,
        argument: Argument,
        read: fn(&'a Self, Argument) -> Result<T, Fault>,
    ) -> Result<Option<T>, Fault> {
        let is_given = self.text(argument).is_ok_and(|text| !text.trim().is_empty());
        is_given.then(|| read(self, argument)).transpose()
    }

    /// A number too great for its type is refused, never wrapped.
    pub fn number<T: FromStr>(&self, argument: Argument) -> Result<T, Fault> {
        self.text(argument)?.trim().parse().map_err(|_| Fault::InvalidArgs("bad_number"))
    }

    /// A control point that wants the longest lease may write -1, or a number too great for its type.
    pub fn lease(&self, argument: Argument) -> Result<u32, Fault> {
        let text = self.text(argument)?.trim();
        let is_boundless =
            text == "-1" || text.parse::<u32>().is_err_and(|it| *it.kind() == IntErrorKind::PosOverflow);
        if is_boundless { Ok(u32::MAX) } else { self.number(argument) }
    }

    /// Some control points write the wildcard as a star.
    pub fn port(&self, argument: Argument) -> Result<Port, Fault> {
        if self.text(argument)?.trim() == "*" { Ok(Port::ALL) } else { self.number(argument).map(Port) }
    }

    pub fn boolean(&self, argument: Argument) -> Result<bool, Fault> {
        match self.text(argument)?.trim().to_ascii_lowercase().as_str() {
            "1" | "true" | "yes" => Ok(true),
            "0" | "false" | "no" => Ok(false),
            _ => Err(Fault::InvalidArgs("bad_boolean")),
        }
    }

    /// An absent host is the wildcard, as an empty one is.
    pub fn host<A: Family>(&self, argument: Argument) -> Result<HostArgument<'_, A>, Fault> {
        let text = self.text(argument).unwrap_or_default();
        HostArgument::parse(text.trim()).ok_or(Fault::InvalidArgs("bad_address"))
    }

    fn protocol(&self) -> Result<Protocol, Fault> {
        match self.text(PROTOCOL)?.trim().to_ascii_uppercase().as_str() {
            "TCP" => Ok(Protocol::TCP),
            "UDP" => Ok(Protocol::UDP),
            _ => Err(Fault::UnknownProtocol),
        }
    }

    pub fn key(&self) -> Result<Key<'_>, Fault> {
        self.key_on(self.port(EXTERNAL_PORT)?)
    }

    pub fn key_on(&self, port: Port) -> Result<Key<'_>, Fault> {
        Ok(Key { remote_host: self.host(REMOTE_HOST)?, port, protocol: self.protocol()? })
    }

    /// A range to delete, which must name both of its ends.
    pub fn range(&self) -> Result<Range, Fault> {
        self.range_of(self.port(START_PORT)?..=self.port(END_PORT)?)
    }

    /// A range to list, which is open at an end that it does not name.
    pub fn open_range(&self) -> Result<Range, Fault> {
        let (start, end) = (self.optional(START_PORT, Self::port)?, self.optional(END_PORT, Self::port)?);
        self.range_of(start.unwrap_or(Port(0))..=end.unwrap_or(Port(u16::MAX)))
    }

    fn range_of(&self, ports: RangeInclusive<Port>) -> Result<Range, Fault> {
        // §5.6.19.2: NewManage has no effect for a control point that is not authenticated.
        self.optional(MANAGE, Self::boolean)?;
        let protocol = self.protocol()?;
        if ports.is_empty() { Err(Fault::InconsistentRange) } else { Ok(Range { ports, protocol }) }
    }
}
