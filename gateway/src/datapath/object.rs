//! The embedded eBPF object.

use std::collections::HashMap;
use std::mem::offset_of;

use anyhow::{Context, Result};
use aya_obj::generated::btf_ext_header;
use aya_obj::{Map, Object};
use object::read::elf::ElfFile64;
use object::{Endianness, Object as _, ObjectSection};

pub static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/portgate.o"));

/// A copy of the object that does not say which line of source each instruction is from.
///
/// Only the verifier's log needs those lines. The loader copies all of them once for each function.
pub fn without_lines() -> Result<Vec<u8>> {
    let elf = ElfFile64::<Endianness>::parse(OBJECT)?;
    let range = elf.section_by_name(".BTF.ext").and_then(|section| section.file_range());
    let (start, _) = range.context("the eBPF object has no BTF")?;
    let mut copy = OBJECT.to_vec();
    let len = copy.get_mut(start as usize + offset_of!(btf_ext_header, line_info_len)..);
    *len.and_then(<[u8]>::first_chunk_mut).context("the eBPF object's BTF is cut short")? =
        0_u32.to_ne_bytes();
    Ok(copy)
}

/// The maps that the object declares, by their names.
pub fn maps() -> Result<HashMap<String, Map>> {
    Ok(Object::parse(&without_lines()?)?.maps)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_copy_lacks_the_lines_and_keeps_the_types_that_make_functions_global() {
        let count = |bytes: &[u8]| {
            let functions = Object::parse(bytes).unwrap().functions.into_values();
            functions.fold((0, 0), |(types, lines), function| {
                (types + function.func_info.func_info.len(), lines + function.line_info.line_info.len())
            })
        };
        let (types, lines) = count(OBJECT);
        assert!(types > 0 && lines > types);
        assert_eq!(count(&without_lines().unwrap()), (types, 0));
    }
}
