//! How a gateway answers PCP (RFC 6887).

use std::net::{IpAddr, Ipv6Addr};

use anyhow::{Context, Result, bail, ensure};
use gateway::lab::{AFTR, B4, HOME_LAN, HOME_LAN6, Namespace};

use super::ends::{Ends, ask};
use super::granted::{LIFETIME, judge_deletion, judge_mapping, without_mapping};
use super::sheet::{Finding, Sheet};
use crate::options::Kind;
use crate::pcp_message::{ANNOUNCE, MAP, Map, RESPONSE, SERVER_PORT, UDP, VERSION, header, octets};

/// The option's code, and the length of its address (§13.1).
const THIRD_PARTY: [u8; 4] = [1, 0, 0, 16];
const SUCCESS: u8 = 0;
const UNSUPP_VERSION: u8 = 1;
const ADDRESS_MISMATCH: u8 = 12;
/// The result codes of §7.4.
const RESULTS: [&str; 14] = [
    "SUCCESS",
    "UNSUPP_VERSION",
    "NOT_AUTHORIZED",
    "MALFORMED_REQUEST",
    "UNSUPP_OPCODE",
    "UNSUPP_OPTION",
    "MALFORMED_OPTION",
    "NETWORK_FAILURE",
    "NO_RESOURCES",
    "UNSUPP_PROTOCOL",
    "USER_EX_QUOTA",
    "CANNOT_PROVIDE_EXTERNAL",
    "ADDRESS_MISMATCH",
    "EXCESSIVE_REMOTE_PEERS",
];

struct Client<'a> {
    ends: &'a Ends,
    host: &'a Namespace,
    address: IpAddr,
    server: IpAddr,
    nonce: [u8; 12],
}

pub fn check(ends: &Ends, sheet: &mut Sheet) {
    let (address, server) = match ends.kind {
        Kind::Nat44 => (ends.host(0), HOME_LAN.into()),
        Kind::Nat64 => (ends.host(0), HOME_LAN6.into()),
        Kind::Aftr => (B4.into(), AFTR.into()),
    };
    let client = Client {
        ends,
        host: ends.b4.as_ref().unwrap_or(&ends.inside),
        address,
        server,
        nonce: rand::random(),
    };
    let mut is_served = false;
    sheet.add(["PCP: ANNOUNCE"], || {
        Ok([match client.ask(&header(VERSION, ANNOUNCE, 0, address))?.as_deref() {
            None => Finding::plain("no answer"),
            Some([0, ..]) => Finding::plain("answered in NAT-PMP"),
            answer => {
                is_served = true;
                expect(answer, SUCCESS)
            }
        }])
    });
    let served = || is_served.then_some(()).context("no PCP");
    sheet.add(["PCP: MAP", "PCP: external address", "PCP: deletion"], || {
        served().and_then(|()| client.map_and_delete())
    });
    sheet.add(["PCP: unknown version"], || {
        served()?;
        Ok([expect(client.ask(&header(VERSION + 7, ANNOUNCE, 0, address))?.as_deref(), UNSUPP_VERSION)])
    });
    sheet.add(["PCP: address mismatch"], || {
        served()?;
        let request = client.map_request(ends.host(1), ends.port(), LIFETIME);
        Ok([expect(client.ask(&request)?.as_deref(), ADDRESS_MISMATCH)])
    });
}

impl Client<'_> {
    fn ask(&self, request: &[u8]) -> Result<Option<Vec<u8>>> {
        ask(self.host, self.address, (self.server, SERVER_PORT).into(), request)
    }

    fn map_and_delete(&self) -> Result<[Finding; 3]> {
        let port = self.ends.port();
        let near = self.ends.near(0, port)?;
        let (address, external) = match self.map(port, LIFETIME) {
            Ok(assigned) => assigned,
            Err(why) => return Ok(without_mapping(why)),
        };
        let forwards = self.ends.forwards(0, external, &near)?;
        let deletion = self.map(port, 0).map(drop);
        let deletion = judge_deletion(forwards, deletion, || self.ends.forwards(1, external, &near))?;
        Ok([judge_mapping(forwards), self.ends.judge_address(address)?, deletion])
    }

    /// The assigned external address and port.
    fn map(&self, port: u16, lifetime: u32) -> Result<(IpAddr, u16)> {
        let request = self.map_request(self.address, port, lifetime);
        assigned(&request, &self.ask(&request)?.context("no answer")?)
    }

    /// `client` is the address that the request claims to come from.
    fn map_request(&self, client: IpAddr, port: u16, lifetime: u32) -> Vec<u8> {
        let (nonce, protocol) = (self.nonce, UDP);
        let mut request =
            Map { client, nonce, protocol, internal_port: port, suggested_port: port, lifetime }.encode();
        // A B4 asks over IPv6, and so has to name the IPv4 host.
        if self.ends.b4.is_some() {
            request.extend(THIRD_PARTY.into_iter().chain(octets(self.ends.host(0))));
        }
        request
    }
}

/// Reads a MAP response (§11.1).
fn assigned(request: &[u8], answer: &[u8]) -> Result<(IpAddr, u16)> {
    let code = result(answer)?;
    ensure!(code == SUCCESS, "refused with {}", name(code));
    let answer = answer.first_chunk::<60>().context("a malformed answer")?;
    // The nonce and the protocol, and then the internal port.
    let is_ours = [24..37, 40..42].into_iter().all(|field| answer[field.clone()] == request[field]);
    ensure!(answer[1] == RESPONSE | MAP && is_ours, "an answer to another request");
    let address = Ipv6Addr::from(<[u8; 16]>::try_from(&answer[44..])?);
    Ok((address.to_canonical(), u16::from_be_bytes([answer[42], answer[43]])))
}

fn result(answer: &[u8]) -> Result<u8> {
    match answer.first_chunk::<24>() {
        Some(&[_, opcode, _, code, ..]) if opcode & RESPONSE != 0 => Ok(code),
        _ => bail!("a malformed answer"),
    }
}

fn name(code: u8) -> String {
    RESULTS.get(usize::from(code)).map_or_else(|| format!("result {code}"), |&name| name.into())
}

fn expect(answer: Option<&[u8]>, wanted: u8) -> Finding {
    match answer.context("no answer").and_then(result) {
        Ok(code) if code == wanted => Finding::met(name(code)),
        Ok(code) => Finding::departs(name(code)),
        Err(why) => Finding::departs(why),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_answer_that_is_short_or_another_requests_grants_nothing() {
        let request = [header(VERSION, MAP, 120, HOME_LAN.into()), vec![7; 36]].concat();
        let mut answer = request.clone();
        assert!(assigned(&request, &answer).is_err(), "the request, reflected");
        answer[1] |= RESPONSE;
        assert_eq!(assigned(&request, &answer).unwrap().1, 0x0707);
        assert!((0..answer.len()).all(|len| assigned(&request, &answer[..len]).is_err()));
        answer[30] = 0;
        assert_eq!(assigned(&request, &answer).unwrap_err().to_string(), "an answer to another request");
        answer[3] = 200;
        assert_eq!(assigned(&request, &answer).unwrap_err().to_string(), "refused with result 200");
    }
}
