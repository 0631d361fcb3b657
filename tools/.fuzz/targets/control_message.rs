#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| dedupfs_fuzz::control_message(bytes));
