//! Opcodes and options that the proxy does not know (RFC 7648 §3.4).

use super::chain::{Chain, HOST, map, request, wan};
use super::proxy::{assigned, routed};
use super::*;
use crate::config::Rule;
use crate::pcp::server::{Verdict, testing::server};
use crate::table::testing::GATEWAY;
use crate::wire::pcp::Operation::{Announce, Map};
use crate::wire::pcp::{OpaqueRequest, Response, UnknownOption, error_response};

const MANDATORY: u8 = 100;
const OPTIONAL: u8 = 230;

fn option(code: u8, data: &[u8]) -> PcpOption {
    PcpOption::Unknown(UnknownOption { code, data: data.into() })
}

impl Chain {
    /// The last server takes a final option [`MANDATORY`], though not in a deletion, and answers it.
    fn teach_the_last(&mut self) {
        let inbound = |request: Vec<u8>| match request.strip_suffix(b"d\0\0\x04ping") {
            Some(rest) if request[4..8] != [0; 4] => rest.to_vec(),
            _ => request,
        };
        let outbound = |reply: Vec<u8>| [&reply[..], b"d\0\0\x04pong"].concat();
        self.last_hop_filters = Some((Box::new(inbound), Box::new(outbound)));
    }

    fn options_at_the_last(&self) -> Vec<PcpOption> {
        let request = RequestView::new(self.hops.last().unwrap().asked.last().unwrap()).unwrap();
        request.all_options().unwrap().map(Result::unwrap).collect()
    }

    /// What the first gateway does about opcode 100.
    fn opcode(&self, payload: &[u8]) -> Result<OpaqueRequest, ResultCode> {
        let mut datagram = [&request(Announce, 60, &[]), payload].concat();
        datagram[1] = 100;
        match server(&self.hops[0].bench).handle(&datagram, HOST, GATEWAY) {
            Verdict::PassOn(request) => Ok(request),
            Verdict::Reply(reply) => Err(ResultCode(reply.datagram[3])),
            _ => panic!("neither passed on nor refused"),
        }
    }
}

#[test]
fn an_unknown_mandatory_option_is_for_the_outermost_server_to_judge() {
    let mut chain = Chain::new(3, |_, _| {});
    let ping = [option(MANDATORY, b"ping")];
    assert_eq!(chain.ask(Map(map(8000, 0)), 600, &ping).result, ResultCode::UNSUPP_OPTION);
    assert!(chain.options_at_the_last() == ping && chain.is_closed());

    chain.teach_the_last();
    let reply = chain.exchange(&request(Map(map(8000, 0)), 600, &[ping[0].clone(), option(OPTIONAL, b"x")]));
    assigned(&Response::parse(&reply).unwrap());
    assert_eq!(&reply[60..], b"d\0\0\x04pong");
    chain.hops[0].restart();
    chain.replace_last(EXTERNAL);
    chain.wait(10);
    assert!(chain.hops[2].asked.iter().any(|request| request.ends_with(b"ping")), "a repair repeats it");

    let other = [option(MANDATORY, b"else")];
    assert_eq!(chain.ask(Map(map(8000, 0)), 0, &other).result, ResultCode::UNSUPP_OPTION);
    assert_eq!(chain.ask(Map(map(8000, 0)), 0, &ping).result, ResultCode::SUCCESS);
    assert!(chain.is_closed());
}

#[test]
fn an_unknown_optional_option_is_relayed_only_without_a_nat() {
    let optional = option(OPTIONAL, b"odd");
    for (mut chain, relayed) in [(Chain::new(2, |_, _| {}), false), (Chain::new(2, routed), true)] {
        assigned(&chain.ask(Map(map(8000, 0)), 600, std::slice::from_ref(&optional)));
        assert_eq!(chain.options_at_the_last().contains(&optional), relayed);
    }
}

#[test]
fn the_unknown_is_refused_here_when_it_cannot_or_may_not_be_relayed() {
    let unrelayed = Chain::new(2, |_, config| config.upstream.relay_unknown = false);
    for mut chain in [unrelayed, Chain::new(1, |_, _| {})] {
        assert_eq!(chain.opcode(b"data").err(), Some(ResultCode::UNSUPP_OPCODE));
        chain.teach_the_last();
        let response = chain.ask(Map(map(8000, 0)), 600, &[option(MANDATORY, b"else")]);
        assert_eq!(response.result, ResultCode::UNSUPP_OPTION);
        assert!(chain.hops[1..].iter().flat_map(|hop| &hop.asked).all(|request| !request.ends_with(b"else")));
    }
    let mut chain = Chain::new(2, |_, _| {});
    let before = chain.hops[1].asked.len();
    for (operation, size) in [(Map(map(8000, 0)), 509), (Announce, 4)] {
        let response = chain.ask(operation, 600, &[option(MANDATORY, &vec![0; size])]);
        assert_eq!((response.result, chain.hops[1].asked.len()), (ResultCode::UNSUPP_OPTION, before));
    }
}

#[test]
fn an_unknown_opcode_changes_only_in_its_header() {
    for (chain, added) in [(Chain::new(2, |_, _| {}), 0), (Chain::new(2, routed), 20)] {
        let request = chain.opcode(b"data").unwrap();
        let sent = request.emit_from(wan(0));
        assert_eq!((RequestView::new(&sent).unwrap().client, &sent[24..28]), (wan(0), &b"data"[..]));
        assert_eq!((sent.len(), sent.ends_with(&[192, 168, 1, 10])), (28 + added, added > 0));

        let refusal =
            |request: &[u8], epoch| error_response(request, ResultCode::UNSUPP_OPCODE, Lifetime(9), epoch);
        let direct = refusal(&request.emit_from(HOST.ip())[..28], 7);
        assert_eq!(request.pass_down(&refusal(&sent, 5000), 7), Ok(direct.clone()));
        for bad in [&sent[..], &direct[..23], &direct[..27], &crate::pcp::server::announcement(0)] {
            assert!(request.pass_down(bad, 7).is_err(), "{bad:?}");
        }
    }
}

#[test]
fn an_unknown_opcode_does_not_get_round_the_rules() {
    let chain = Chain::new(2, routed);
    assert_eq!(chain.opcode(&[&[1, 7, 0, 16][..], &[0; 16]].concat()).err(), Some(ResultCode::UNSUPP_OPTION));
    assert_eq!(chain.opcode(&[0; 1076]).err(), Some(ResultCode::MALFORMED_REQUEST));
    let chain = Chain::new(2, |_, config| {
        let (external, internal) = (0..=u16::MAX, 0..=u16::MAX);
        config
            .policy
            .rules
            .insert(0, Rule { allow: false, external, hosts: Some(HOST.ip().into()), internal });
    });
    assert_eq!(chain.opcode(b"data").err(), Some(ResultCode::NOT_AUTHORIZED));
    assert_eq!(Chain::ring(1, |_, _| {}).opcode(b"data").err(), Some(ResultCode::NETWORK_FAILURE));
}
