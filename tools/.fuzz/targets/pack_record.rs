#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| dedupfs_fuzz::pack_record(bytes));
