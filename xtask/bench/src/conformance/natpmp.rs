//! How a gateway answers NAT-PMP (RFC 6886).

use std::net::Ipv4Addr;

use anyhow::{Context, Result, bail, ensure};
use gateway::lab::HOME_LAN;

use super::ends::{Ends, ask};
use super::granted::{LIFETIME, judge_deletion, judge_mapping, without_mapping};
use super::sheet::{Finding, Sheet};
use crate::pcp_message::SERVER_PORT;

const ADDRESS: u8 = 0;
const MAP_UDP: u8 = 1;
const RESPONSE: u8 = 128;

pub fn check(ends: &Ends, sheet: &mut Sheet) {
    let mut is_served = false;
    sheet.add(["NAT-PMP: external address"], || match call::<12>(ends, &[0, ADDRESS]) {
        Ok([.., a, b, c, d]) => {
            is_served = true;
            Ok([ends.judge_address(Ipv4Addr::new(a, b, c, d))?])
        }
        Err(why) => Ok([Finding::plain(why)]),
    });
    sheet.add(["NAT-PMP: mapping", "NAT-PMP: deletion"], || {
        ensure!(is_served, "no NAT-PMP");
        let port = ends.port();
        let near = ends.near(0, port)?;
        let external = match map(ends, [port, port], LIFETIME) {
            Ok(external) => external,
            Err(why) => return Ok(without_mapping(why)),
        };
        let forwards = ends.forwards(0, external, &near)?;
        let deletion = map(ends, [port, 0], 0).map(drop);
        Ok([
            judge_mapping(forwards),
            judge_deletion(forwards, deletion, || ends.forwards(1, external, &near))?,
        ])
    });
}

/// Takes the internal port and the suggested one, and returns the assigned one (§3.3).
fn map(ends: &Ends, ports: [u16; 2], lifetime: u32) -> Result<u16> {
    let ports = ports.map(u16::to_be_bytes);
    let answer =
        call::<16>(ends, &[&[0, MAP_UDP, 0, 0], ports.as_flattened(), &lifetime.to_be_bytes()].concat())?;
    ensure!(answer[8..10] == ports[0], "an answer to another request");
    Ok(u16::from_be_bytes([answer[10], answer[11]]))
}

/// A successful answer, which has `N` bytes.
fn call<const N: usize>(ends: &Ends, request: &[u8]) -> Result<[u8; N]> {
    let answer =
        ask(&ends.inside, ends.host(0), (HOME_LAN, SERVER_PORT).into(), request)?.context("no answer")?;
    match answer[..] {
        [0, opcode, 0, 0, ..] if opcode == RESPONSE + request[1] => {
            answer.first_chunk().copied().context("a malformed answer")
        }
        [0, _, high, low, ..] if [high, low] != [0, 0] => {
            bail!("refused with result {}", u16::from_be_bytes([high, low]))
        }
        [2, ..] => bail!("answered in PCP"),
        _ => bail!("a malformed answer"),
    }
}
