//! Turns the table's outcome into the response to a MAP or PEER request.

use std::net::SocketAddr;

use super::{Failure, Job, Reply};
use crate::net::Port;
use crate::table::{Command, Done, Mapping, Outcome};
use crate::wire::pcp::{Lifetime, Operation, PcpOption, PortSet, Response, ResultCode};

/// What a response takes from its request.
pub(super) struct Pending {
    /// An error response is a copy of this.
    pub request: Vec<u8>,
    pub operation: Operation,
    pub options: Vec<PcpOption>,
}

impl Pending {
    pub fn after(self, command: Command) -> Job {
        Job { command, finish: Box::new(|outcome, epoch| self.finish(outcome, epoch)) }
    }

    fn finish(mut self, outcome: Outcome, epoch: u32) -> Reply {
        let (lifetime, stored_description) = match outcome {
            Ok(Done::Opened { mapping, lease }) => {
                self.assign(&mapping);
                let answers = mapping.owner.pcp().into_iter().flat_map(|pcp| pcp.unknown_answers.clone());
                self.options.extend(answers.map(PcpOption::Unknown));
                (lease.map_or(Lifetime::FOREVER, Lifetime::covering), mapping.description)
            }
            Ok(Done::Closed { lingers }) => (Lifetime::covering(lingers), String::new()),
            Err(refusal) => return Failure::from(refusal).reply(&self.request, epoch),
        };
        let Self { operation, mut options, .. } = self;
        // RFC 7220 §3: the client learns how much of its description was kept.
        if let Some(option) = options.iter_mut().find(|option| matches!(option, PcpOption::Description(_))) {
            *option = PcpOption::Description(stored_description);
        }
        let response = Response { result: ResultCode::SUCCESS, lifetime, epoch, operation, options };
        Reply { datagram: response.emit(), refusal: None }
    }

    /// A client that did not ask for a set is told of its one port, even if that is part of a set.
    fn assign(&mut self, mapping: &Mapping) {
        let whole_set = self.describe_ports(mapping);
        if let Operation::Map(map) | Operation::Peer { map, .. } = &mut self.operation {
            map.external = if whole_set { mapping.public() } else { public_of(mapping, map.internal_port) };
        }
    }

    /// Makes the request's PORT_SET tell of the mapping (RFC 7753 §4.2). Returns whether the response has one.
    pub fn describe_ports(&mut self, mapping: &Mapping) -> bool {
        let mut described = false;
        self.options.retain_mut(|option| {
            let PcpOption::PortSet(asked) = option else { return true };
            described = port_set(mapping, asked.parity).map(|set| *asked = set).is_some();
            described
        });
        described
    }
}

/// `None` for a single port.
pub(super) fn port_set(mapping: &Mapping, parity_asked: bool) -> Option<PortSet> {
    let first_internal_port = mapping.internal.port;
    let parity = parity_asked && first_internal_port.0 % 2 == mapping.public().port() % 2;
    (mapping.ports().get() > 1).then_some(PortSet { size: mapping.ports(), first_internal_port, parity })
}

/// The public endpoint of one of the mapping's internal ports.
pub(super) fn public_of(mapping: &Mapping, internal: Port) -> SocketAddr {
    let (first, offset) = (mapping.public(), internal.0.saturating_sub(mapping.internal.port.0));
    SocketAddr::new(first.ip(), first.port().saturating_add(offset))
}
