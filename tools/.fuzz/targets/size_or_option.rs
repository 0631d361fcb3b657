#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| dedupfs_fuzz::size_or_option(bytes));
