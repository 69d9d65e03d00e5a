//! RFC 4787 §5: who may send in through a mapping.

use anyhow::{Result, ensure};

use super::ends::{Ends, passes};
use super::mapping::Behaviour;
use super::sheet::{Finding, Sheet};

pub fn check(ends: &Ends, sheet: &mut Sheet) {
    sheet.add(["REQ-8: filtering"], || match behaviour(ends, false)? {
        strictest @ Behaviour::AddressAndPortDependent => Ok([Finding::departs(strictest)]),
        other => Ok([Finding::met(other)]),
    });
}

pub fn behaviour(ends: &Ends, is_taken: bool) -> Result<Behaviour> {
    let admits = |remote| -> Result<bool> {
        let peer = ends.far(0)?;
        let near = ends.near_with_port(is_taken, &peer)?;
        let external = ends.exchange(&near, &peer)?;
        let is_admitted = passes(&ends.far(remote)?, external, &near)?;
        ensure!(is_admitted || passes(&peer, external, &near)?, "the mapping ended during the check");
        Ok(is_admitted)
    };
    Ok(if !admits(0)? {
        Behaviour::AddressAndPortDependent
    } else if !admits(1)? {
        Behaviour::AddressDependent
    } else {
        Behaviour::EndpointIndependent
    })
}
