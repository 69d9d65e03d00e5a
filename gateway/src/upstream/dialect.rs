//! What NAT-PMP and UPnP have in common: a router is asked about one port at a time.
//!
//! A *dialect* carries out one such task in one of the two protocols. Refusals have PCP's codes, as everywhere in the table.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use super::transit::{Arrival, Transmit};
use crate::net::{Port, Protocol};
use crate::pcp::client::Ignored;
use crate::wire::pcp::{Lifetime, ResultCode};

/// One port on the inner side of the router.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Inside {
    pub protocol: Protocol,
    pub endpoint: SocketAddr,
    /// The address that asks for it. That is the endpoint's own, unless the gateway has no NAT.
    pub sender: IpAddr,
}

#[derive(Clone, Debug)]
pub enum Task {
    /// Learn the public address.
    Address,
    Open(Opening),
    /// Delete the mapping of this public port, if it still leads to `Inside`.
    Close(Inside, Port),
    /// Look at the router's entry with this index, and delete it if this gateway made it and no longer wants it.
    Tidy(u16),
}

/// Makes a mapping, or renews it.
#[derive(Clone, Debug)]
pub struct Opening {
    pub inside: Inside,
    pub public: Port,
    /// No other public port will do.
    pub exact: bool,
    pub lifetime: Lifetime,
    pub description: String,
    /// The mapping needs no renewal yet, so it is enough to see that the router still has it.
    pub is_check: bool,
    /// The router has been asked for this port before, perhaps by an earlier run.
    pub may_be_held: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Address(Ipv4Addr),
    /// The port may be another than an exact one: NAT-PMP cannot insist.
    Opened(Port, Duration),
    Closed,
    /// The index of the next entry to look at, if there may be one.
    Tidied(Option<u16>),
    Refused(ResultCode),
    Unanswered,
}

/// Says which inner port the gateway means to keep a public port for.
pub type Holder<'a> = &'a dyn Fn(Protocol, Port) -> Option<Inside>;

pub trait Dialect {
    /// The task before must have had its outcome. Every task gets one within a bounded time.
    fn begin(&mut self, task: Task, now: Instant);

    /// The least time between two checks of one mapping.
    fn check_spacing(&self) -> Duration;

    fn poll_transmit(&mut self, now: Instant) -> Option<Transmit>;

    fn poll_timeout(&self) -> Option<Instant>;

    fn receive(&mut self, arrival: Arrival, holder: Holder, now: Instant) -> Result<(), Ignored>;

    fn take_outcome(&mut self) -> Option<Outcome>;

    /// If the router seems to have lost its mappings since the last call, how long to wait before asking for them again.
    fn take_loss(&mut self) -> Option<Duration>;
}
