//! RFC 4787 §4.1 and §4.2: which external endpoint a socket is given.

use std::collections::BTreeSet;
use std::fmt;

use anyhow::Result;

use super::ends::{Ends, HOSTS};
use super::sheet::{Finding, Sheet};

/// Ports chosen at random keep their parity so many times over once in a million runs.
const SAMPLES: u16 = 20;
const FIRST_HIGH_PORT: u16 = 1024;

/// What a mapping, or its filter, depends on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Behaviour {
    EndpointIndependent,
    AddressDependent,
    AddressAndPortDependent,
}

pub fn check(ends: &Ends, sheet: &mut Sheet) {
    sheet.add(["REQ-1: mapping"], || match behaviour(ends, false)? {
        wanted @ Behaviour::EndpointIndependent => Ok([Finding::met(wanted)]),
        other => Ok([Finding::departs(other)]),
    });
    sheet.add(["REQ-2: address pooling"], || pooling(ends).map(|it| [it]));
    sheet.add(["REQ-3: no port overloading"], || overloading(ends).map(|it| [it]));
    sheet.add(["REQ-3a: port range", "REQ-4: port parity"], || range_and_parity(ends));
}

pub fn behaviour(ends: &Ends, is_taken: bool) -> Result<Behaviour> {
    let first = ends.far(0)?;
    let near = ends.near_with_port(is_taken, &first)?;
    let external = ends.map(&near, &first)?;
    Ok(if ends.map(&near, &ends.far(0)?)? != external {
        Behaviour::AddressAndPortDependent
    } else if ends.map(&near, &ends.far(1)?)? != external {
        Behaviour::AddressDependent
    } else {
        Behaviour::EndpointIndependent
    })
}

fn pooling(ends: &Ends) -> Result<Finding> {
    let mut pool = BTreeSet::new();
    for host in 0..HOSTS {
        let address = |flow: u32| Ok(*ends.map(&ends.near(host, ends.port())?, &ends.far(flow % 2)?)?.ip());
        let own = (0..8).map(address).collect::<Result<BTreeSet<_>>>()?;
        if own.len() > 1 {
            return Ok(Finding::departs("arbitrary"));
        }
        pool.extend(own);
    }
    Ok(if pool.len() > 1 { Finding::met("paired") } else { Finding::not_seen("one external address") })
}

/// The remote endpoints differ, or no NAT could tell the answers apart.
fn overloading(ends: &Ends) -> Result<Finding> {
    let port = ends.port();
    let external = |host| ends.map(&ends.near(host, port)?, &ends.far(host as u32 % 2)?);
    let externals = (0..HOSTS).map(external).collect::<Result<BTreeSet<_>>>()?;
    Ok(Finding::judge(externals.len() == HOSTS, "each host has its own port", "hosts share a port"))
}

/// A NAT that keeps a free port passes both with ease, so a second host then asks for the same.
fn range_and_parity(ends: &Ends) -> Result<[Finding; 2]> {
    let low = rand::random_range(700..FIRST_HIGH_PORT - SAMPLES);
    let ports = (low..low + SAMPLES / 4).chain((0..SAMPLES).map(|_| ends.port()));
    let (ports, far) = (Vec::from_iter(ports), ends.far(0)?);
    let externals = |host| -> Result<Vec<_>> {
        ports.iter().map(|&port| Ok(ends.map(&ends.near(host, port)?, &far)?.port())).collect()
    };
    let turns = [externals(0)?, externals(1)?];
    let judge = |class: fn(u16) -> bool| match turns
        .each_ref()
        .map(|got| ports.iter().zip(got).all(|(&port, &got)| class(port) == class(got)))
    {
        [true, true] => Finding::met("kept"),
        [true, false] => Finding::departs("kept only while the port is free"),
        [false, _] => Finding::departs("not kept"),
    };
    Ok([judge(|port| port < FIRST_HIGH_PORT), judge(|port| port % 2 == 0)])
}

impl fmt::Display for Behaviour {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::EndpointIndependent => "endpoint-independent",
            Self::AddressDependent => "address-dependent",
            Self::AddressAndPortDependent => "address-and-port-dependent",
        })
    }
}
