//! Adds up the stack frames in each program's deepest chain of calls, as Linux 6.1 does.
//!
//! Later kernels round frames to 16 bytes, or give each a stack of its own, so they would hide an overflow.

use std::collections::{BTreeSet, HashSet};

use aya_obj::Object;
use aya_obj::generated::{BPF_PSEUDO_CALL, BPF_PSEUDO_FUNC, bpf_insn};
use gateway_common::settings::Features;

use crate::datapath::object::OBJECT;
use crate::datapath::unlink::without_unused;

const ROUNDING: u32 = 32;

const FRAME_POINTER: u8 = 10;
const CALL: u8 = 0x85;
const LOAD_WIDE: u8 = 0x18;
const MOVE: u8 = 0xbf;
const ADD_CONSTANT: u8 = 0x07;
const CLASS: u8 = 0x07;
const LOAD_CLASS: u8 = 0x01;
const STORE_CLASSES: [u8; 2] = [0x02, 0x03];

#[test]
fn every_program_leaves_stack_to_spare_on_the_oldest_kernel() {
    // The kernel allows 512 bytes and 8 frames. The rest is kept for the next change.
    assert_stack_within(Features(!Features::FORMER.0), 480, 7);
}

/// Each lookup then has a call under it that moves the entry.
#[test]
fn the_programs_that_move_entries_fit_the_stack_of_the_oldest_kernel() {
    assert_stack_within(Features(!(Features::GATE.0 | Features::TRACE.0)), 512, 8);
}

fn assert_stack_within(features: Features, most_bytes: u32, most_frames: usize) {
    let mut object = Object::parse(&without_unused(OBJECT, features).unwrap()).unwrap();
    let sections = HashSet::from_iter(object.functions.keys().map(|&(section, _)| section));
    object.relocate_calls(&sections).unwrap();
    assert!(!object.programs.is_empty());
    for (name, program) in &object.programs {
        let code = &object.functions[&program.function_key()].instructions;
        let starts =
            BTreeSet::from_iter((0..code.len()).filter_map(|at| callee(code, at)).chain([code.len()]));
        let chains = chains(code, &starts, 0);
        let bytes =
            |chain: &[u32]| chain.iter().map(|frame| frame.max(&1).next_multiple_of(ROUNDING)).sum::<u32>();
        let deepest = chains.iter().max_by_key(|chain| bytes(chain)).unwrap();
        println!("{name}: {} bytes, in frames of {deepest:?}", bytes(deepest));
        assert!(
            starts.len() == 1 || deepest.len() > 1 && deepest[0] > 0,
            "the frames of {name} were not found"
        );
        assert!(
            bytes(deepest) <= most_bytes,
            "{name} takes {} bytes, in frames of {deepest:?}",
            bytes(deepest)
        );
        assert!(chains.iter().all(|chain| chain.len() <= most_frames), "{name} nests too many calls");
    }
}

/// The frame sizes along every chain of calls from the function at `start`. `starts` ends each function.
fn chains(code: &[bpf_insn], starts: &BTreeSet<usize>, start: usize) -> BTreeSet<Vec<u32>> {
    let body = start..*starts.range(start + 1..).next().unwrap();
    let frame = frame_len(&code[body.clone()]);
    let callees = BTreeSet::from_iter(body.filter_map(|at| callee(code, at)));
    let below = callees.into_iter().flat_map(|callee| chains(code, starts, callee));
    below.chain([Vec::new()]).map(|chain| [&[frame], &chain[..]].concat()).collect()
}

/// The function that this instruction calls, or passes to a helper.
fn callee(code: &[bpf_insn], at: usize) -> Option<usize> {
    let refers = matches!(
        (code[at].code, code[at].src_reg().into()),
        (CALL, BPF_PSEUDO_CALL) | (LOAD_WIDE, BPF_PSEUDO_FUNC)
    );
    refers.then(|| (at + 1).checked_add_signed(code[at].imm as isize).unwrap())
}

/// How far below the frame pointer a function loads, stores, or takes an address.
fn frame_len(body: &[bpf_insn]) -> u32 {
    let (mut lowest, mut copies) = (0, HashSet::new());
    for instruction in body {
        let (class, source, destination) =
            (instruction.code & CLASS, instruction.src_reg(), instruction.dst_reg());
        if (class == LOAD_CLASS && source == FRAME_POINTER)
            || (STORE_CLASSES.contains(&class) && destination == FRAME_POINTER)
        {
            lowest = lowest.min(instruction.off.into());
        } else if instruction.code == MOVE && source == FRAME_POINTER {
            copies.insert(destination);
        } else if instruction.code == ADD_CONSTANT && copies.remove(&destination) {
            lowest = instruction.imm.min(lowest);
        }
    }
    lowest.unsigned_abs()
}
