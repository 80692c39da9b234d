//! Any bytes, as what a server sends on a socket.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| lv2bridge_stub::fuzzing::messages(bytes));
