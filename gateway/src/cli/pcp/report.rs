//! What `map` and `peer` print: one line for each event in a mapping's life.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use serde::Serialize;

use super::prefixes::{Prefixes, hex};
use crate::cli::output;
use crate::pcp::client::{Answer, Want};
use crate::wire::pcp::{PcpOption, ResultCode};

pub struct Report {
    json: bool,
    /// As last printed.
    line: Line,
}

#[derive(Serialize)]
struct Line {
    event: &'static str,
    result: Option<String>,
    server: SocketAddr,
    protocol: String,
    internal: SocketAddr,
    external: Option<SocketAddr>,
    remote: Option<SocketAddr>,
    ports: Option<u16>,
    lifetime: Option<u64>,
    nonce: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    prefix64: Option<Prefixes>,
}

impl Report {
    pub fn new(want: &Want, source: IpAddr, server: SocketAddr, json: bool) -> Self {
        let line = Line {
            event: "",
            result: None,
            server,
            protocol: want.map.protocol.to_string(),
            internal: SocketAddr::new(want.key().third_party.unwrap_or(source), want.map.internal_port.0),
            external: None,
            remote: want.remote,
            ports: None,
            lifetime: None,
            nonce: hex(&want.map.nonce.0),
            prefix64: want
                .options
                .iter()
                .any(|it| matches!(it, PcpOption::Prefix64(_)))
                .then(Prefixes::default),
        };
        Self { json, line }
    }

    pub fn nonce(&self) -> &str {
        &self.line.nonce
    }

    /// RFC 7225 §4.3: each response's prefixes replace the earlier ones.
    pub fn learn_prefixes(&mut self, response: &[u8]) {
        if let Some(prefixes) = &mut self.line.prefix64 {
            *prefixes = Prefixes::of(response);
        }
    }

    /// [`explain`], with what else keeps an IPv6 host from being mapped.
    pub fn explain(&self, result: ResultCode) -> String {
        let ipv6 = result == ResultCode::NOT_AUTHORIZED && self.line.internal.is_ipv6();
        explain(result) + if ipv6 { "; an IPv6 host also needs a NAT64 or a firewall there" } else { "" }
    }

    pub fn answer(&mut self, answer: Answer) -> anyhow::Result<()> {
        let line = &mut self.line;
        let held = (line.external.take(), line.ports.take());
        let (event, result, lifetime) = match answer {
            Answer::Granted { external, lifetime, set } => {
                line.external = Some(external);
                line.ports = (line.internal.port() != 0).then(|| set.map_or(1, |set| set.size.get()));
                if let Some(set) = set {
                    line.internal.set_port(set.first_internal_port.0);
                }
                let event = match held {
                    (None, _) => "mapped",
                    held if held == (line.external, line.ports) => "renewed",
                    _ => "changed",
                };
                (event, ResultCode::SUCCESS, Some(lifetime))
            }
            Answer::Refused { result, lifetime } => ("refused", result, Some(lifetime)),
            Answer::Deleted => ("deleted", ResultCode::SUCCESS, None),
        };
        (line.event, line.result) = (event, Some(result.to_string()));
        line.lifetime = lifetime.map(|lifetime| lifetime.as_secs());
        self.print()
    }

    /// A refusal that ends the command. People read it on standard error.
    pub fn failure(&mut self, refusal: Answer) -> anyhow::Result<()> {
        if self.json { self.answer(refusal) } else { Ok(()) }
    }

    pub fn expired(&mut self) -> anyhow::Result<()> {
        self.learn_prefixes(&[]);
        let line = &mut self.line;
        (line.event, line.result, line.external, line.ports, line.lifetime) =
            ("expired", None, None, None, None);
        self.print()
    }

    fn print(&self) -> anyhow::Result<()> {
        output::line(if self.json { serde_json::to_string(&self.line)? } else { self.line.text() })
    }
}

impl Line {
    fn text(&self) -> String {
        let range = |first: SocketAddr| match self.ports {
            Some(ports @ 2..) => format!("{first}-{}", first.port().saturating_add(ports - 1)),
            _ => first.to_string(),
        };
        let parts = [
            Some(format!("{} {} {}", self.event, self.protocol, range(self.internal))),
            self.external.map(|external| format!(" as {}", range(external))),
            self.remote.map(|remote| format!(" to {remote}")),
            self.result.as_ref().filter(|_| self.event == "refused").map(|result| format!(" with {result}")),
            self.lifetime
                .map(|seconds| format!(" for {}", humantime::format_duration(Duration::from_secs(seconds)))),
            self.external.map(|_| format!(", nonce {}", self.nonce)),
            self.external.and(self.prefix64.as_ref()).map(ToString::to_string),
        ];
        parts.into_iter().flatten().collect()
    }
}

/// An error's name, and what a user can make of it.
pub fn explain(result: ResultCode) -> String {
    let meaning = match result {
        ResultCode::NOT_AUTHORIZED => "its policy forbids this, or the mapping exists under another --nonce",
        ResultCode::UNSUPP_OPCODE => "it does not implement this request",
        ResultCode::UNSUPP_OPTION => "it does not implement one of the options, or not for this host",
        ResultCode::UNSUPP_PROTOCOL => "it does not map this protocol, or not every port at once",
        ResultCode::NETWORK_FAILURE => "it has no way out yet; try again",
        ResultCode::NO_RESOURCES => "it is out of ports or memory; try again later",
        ResultCode::USER_EX_QUOTA => "this host has as many mappings as it may",
        ResultCode::CANNOT_PROVIDE_EXTERNAL => "the suggested port or address is not to be had",
        ResultCode::ADDRESS_MISMATCH => "a NAT that does not speak PCP lies in between",
        ResultCode::EXCESSIVE_REMOTE_PEERS => "it cannot hold that many filters",
        _ => return result.to_string(),
    };
    format!("{result} ({meaning})")
}
