//! Any bytes, as what a server leaves in shared memory.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| lv2bridge_stub::fuzzing::shared_memory(bytes));
