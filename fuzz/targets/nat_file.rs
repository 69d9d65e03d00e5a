#![no_main]
libfuzzer_sys::fuzz_target!(|input: &[u8]| portgate_bench::fuzzing::nat_file(input));
