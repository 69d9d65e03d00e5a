//! Keeps the functions of features that are off out of the programs.
//!
//! The verifier would remove them too, but only after it has analysed them, and Linux 6.1 verifies even a
//! global function that nothing reaches. So each call to one becomes a call to a helper that does not exist,
//! as libbpf does with a relocation that it cannot resolve. The loader then does not link the function, and
//! the verifier refuses a program in which such a call could run.

use anyhow::{Context, Result};
use gateway_common::settings::Features;
use object::elf::Rel64;
use object::read::elf::{ElfFile64, SectionHeader, Sym};
use object::{Endianness, SymbolIndex};

/// The global functions of `gateway-ebpf`, by how their paths begin, that run only with one of these features.
/// A path that is listed twice needs both.
///
/// The pool's other functions stay, because the control program reaps what a pool has left behind.
const OPTIONAL: [(&str, Features); 55] = [
    ("portgate::base::maps::flows::former::", Features::FORMER),
    ("portgate::base::maps::mappings::former::", Features::FORMER),
    ("portgate::base::maps::primaries::former::", Features::FORMER),
    ("portgate::hooks::capture::", Features::CAPTURE),
    ("portgate::hooks::emergency_sweep::reap_firewall", Features::FIREWALL6),
    ("portgate::hooks::fast::aftr_", Features::AFTR),
    ("portgate::hooks::fast::b4_", Features::B4),
    ("portgate::hooks::fast::border_rfc7915_", Features::BORDER),
    ("portgate::hooks::fast::border_rfc7915_", Features::STATELESS_RFC7915),
    ("portgate::hooks::fast::border_tunnel_", Features::BORDER),
    ("portgate::hooks::fast::border_tunnel_", Features::STATELESS_TUNNEL),
    ("portgate::hooks::fast::line_rfc7915_", Features::LINE),
    ("portgate::hooks::fast::line_rfc7915_", Features::STATELESS_RFC7915),
    ("portgate::hooks::fast::line_tunnel_", Features::LINE),
    ("portgate::hooks::fast::line_tunnel_", Features::STATELESS_TUNNEL),
    ("portgate::hooks::fast::firewall6_", Features::FIREWALL6),
    ("portgate::hooks::fast::nat64_", Features::NAT64),
    ("portgate::hooks::gate::", Features::GATE),
    ("portgate::hooks::shortcut::", Features::DETOUR),
    ("portgate::features::firewall6::", Features::FIREWALL6),
    ("portgate::features::nat64::", Features::NAT64),
    ("portgate::features::softwire::", Features::DS_LITE),
    ("portgate::features::stateless::", Features::STATELESS),
    ("portgate::features::stateless::edge::guard_prefix", Features::STATELESS_RFC7915),
    ("portgate::features::stateless::edge::is_for_line", Features::STATELESS_RFC7915),
    ("portgate::features::stateless::error::to_ipv", Features::STATELESS_RFC7915),
    ("portgate::features::stateless::passed::", Features::BORDER),
    ("portgate::features::stateless::receive::decapsulate", Features::STATELESS_TUNNEL),
    ("portgate::features::stateless::receive::relay", Features::STATELESS_TUNNEL),
    ("portgate::features::stateless::receive::translate", Features::STATELESS_RFC7915),
    ("portgate::features::stateless::send::encapsulate", Features::STATELESS_TUNNEL),
    ("portgate::features::stateless::send::translate", Features::STATELESS_RFC7915),
    ("portgate::features::stateless::edge::is_for_line", Features::LINE),
    ("portgate::features::stateless::edge::guard_prefix", Features::BORDER),
    ("portgate::nat44::neighbour::", Features::LINE),
    ("portgate::nat44::receiver::is_query_for_ipv6_host", Features::NAT64),
    ("portgate::nat44::exemption::was_decrypted", Features::XFRM),
    ("portgate::nat44::refusal::no_room", Features::POOL),
    ("portgate::nat44::refusal::too_big", Features::UPLINKS),
    ("portgate::nat44::steering::", Features::UPLINKS),
    ("portgate::net::capture::", Features::CAPTURE),
    ("portgate::net::divert::", Features::DETOUR),
    ("portgate::net::rfc7915::", Features::RFC7915),
    ("portgate::net::trace::", Features::TRACE),
    ("portgate::net::tunnel::", Features::TUNNEL),
    ("portgate::state::pool::allotment::", Features::POOL),
    ("portgate::state::pool::block::add", Features::POOL),
    ("portgate::state::pool::block::first_address", Features::POOL),
    ("portgate::state::pool::block::free_number", Features::POOL),
    ("portgate::state::pool::block::drop_use", Features::POOL),
    ("portgate::state::pool::holding::wait_until_idle", Features::POOL),
    ("portgate::state::pool_addresses::is_member", Features::POOL),
    ("portgate::state::port_choice::is_shared", Features::LINE),
    ("portgate::state::port_choice::step", Features::LINE),
    ("portgate::state::uplink::several::", Features::UPLINKS),
];
/// The global functions that do not run while entries move to tables of another size.
const NOT_WHILE_MOVING: &str = "portgate::hooks::emergency_sweep::";

/// The instruction `call 0x7fffffff`, in the object's byte order.
const CALL_TO_NO_HELPER: [u8; 8] = [0x85, 0, 0, 0, 0xff, 0xff, 0xff, 0x7f];

/// A copy of `object` that calls no global function of a feature outside `features`.
pub fn without_unused(object: &[u8], features: Features) -> Result<Vec<u8>> {
    let is_unused = |name: &[u8]| {
        OPTIONAL.iter().any(|(path, needed)| name.starts_with(path.as_bytes()) && !features.any(*needed))
            || (name.starts_with(NOT_WHILE_MOVING.as_bytes()) && features.any(Features::FORMER))
    };
    let elf = ElfFile64::<Endianness>::parse(object)?;
    let (endian, sections, symbols) = (elf.endian(), elf.elf_section_table(), elf.elf_symbol_table());
    let mut copy = object.to_vec();
    let mut write = |at: u64, bytes: [u8; 8]| {
        let place = copy.get_mut(at as usize..).and_then(<[u8]>::first_chunk_mut);
        place.map(|place| *place = bytes).context("a relocation lies outside the eBPF object")
    };
    for section in sections.iter() {
        let Some((relocations, _)) = section.rel(endian, object)? else { continue };
        let code = sections.section(section.info_link(endian))?;
        if code.sh_flags(endian) & u64::from(object::elf::SHF_EXECINSTR) == 0 {
            continue;
        }
        let places = (section.sh_offset(endian)..).step_by(size_of::<Rel64<Endianness>>());
        for (relocation, place) in relocations.iter().zip(places) {
            let symbol = symbols.symbol(SymbolIndex(relocation.r_sym(endian) as usize))?;
            if is_unused(symbol.name(endian, symbols.strings())?) {
                write(code.sh_offset(endian) + relocation.r_offset.get(endian), CALL_TO_NO_HELPER)?;
                // A relocation begins with its offset, and the loader ignores one that is past all code.
                write(place, [0xff; 8])?;
            }
        }
    }
    Ok(copy)
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use aya_obj::Object;

    use super::*;
    use crate::datapath::object::OBJECT;

    const EVERY_FEATURE: Features = Features(u32::MAX);

    fn linked_instructions(features: Features) -> usize {
        let mut object = Object::parse(&without_unused(OBJECT, features).unwrap()).unwrap();
        let sections = HashSet::from_iter(object.functions.keys().map(|&(section, _)| section));
        object.relocate_calls(&sections).unwrap();
        object.programs.values().map(|it| object.functions[&it.function_key()].instructions.len()).sum()
    }

    #[test]
    fn each_feature_that_is_off_leaves_code_out() {
        let whole = linked_instructions(EVERY_FEATURE);
        for (path, feature) in OPTIONAL {
            let is_in_object = OBJECT.windows(path.len()).any(|name| name == path.as_bytes());
            assert!(is_in_object, "{path} names no global function");
            assert!(linked_instructions(Features(!feature.0)) != whole, "{path}");
        }
    }
}
