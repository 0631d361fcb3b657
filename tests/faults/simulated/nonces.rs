//! Watches every write to every encrypted disk. They all share one key, as copies of a store do, and
//! no nonce may seal two messages.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use dedupfs::crypto::{Cipher, SEAL, SealingKey, frame};
use parking_lot::Mutex;

use super::image::{Entry, Image};

/// The sizes of packs follow from the key, and a seed must give the same ones in every run.
pub static CIPHER: LazyLock<Arc<Cipher>> =
    LazyLock::new(|| Arc::new(Cipher::new(SealingKey::new(&[7; 32]))));
/// The tag that went with each. Recovery writes some messages again, as they were.
static SEEN: LazyLock<Mutex<HashMap<u128, u128>>> = LazyLock::new(Mutex::default);

pub fn count() -> usize {
    SEEN.lock().len()
}

fn note(nonce: &[u8], tag: &[u8]) {
    let [nonce, tag] = [nonce, tag].map(|bytes| u128::from_le_bytes(*bytes.first_chunk().unwrap()));
    assert_eq!(
        *SEEN.lock().entry(nonce).or_insert(tag),
        tag,
        "a nonce came twice"
    );
}

pub fn note_write(image: &Image, file: usize, mut bytes: &[u8], offset: u64) {
    let name = image
        .names
        .iter()
        .find(|(_, entry)| **entry == Entry::File(file));
    let name = name.map_or("", |(name, _)| name);
    if name.ends_with(".pack") || name.starts_with("log.") {
        while let Some(len) = frame::lengths(&CIPHER, bytes, bytes.len() as u64).next() {
            note(bytes, &bytes[len - 16..]);
            bytes = &bytes[len..];
        }
        assert!(
            bytes.iter().all(|&byte| byte == 0),
            "{name} got bytes that are not sealed"
        );
    } else if name.starts_with("meta.redb") && (bytes.len() == SEAL || offset == 4096) {
        note(bytes, &bytes[16..]);
    } else if name.starts_with("index/") && offset > 0 {
        bytes
            .chunks(SEAL + 4096)
            .for_each(|block| note(block, &block[16..]));
    }
}
