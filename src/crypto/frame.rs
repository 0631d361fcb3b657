//! Messages that follow each other in a file, and do not show where one ends: a nonce, the masked
//! length of the whole frame, the encrypted bytes, and the tag.

use std::ops::Range;

use super::cipher::Cipher;
use super::sealing::{self, NONCE, Place, SEAL, SealingKey, TAG};

const LENGTH: usize = 5;
/// What comes before the encrypted bytes.
pub const HEADER: usize = NONCE + LENGTH;
/// The length of a frame that holds nothing.
pub const OVERHEAD: usize = HEADER + TAG;

/// Adds a frame that holds the parts.
pub fn write(cipher: &Cipher, place: Place, parts: &[&[u8]], out: &mut Vec<u8>) {
    let key = cipher.current();
    let start = out.len();
    out.extend_from_slice(&[0; HEADER]);
    parts.iter().for_each(|part| out.extend_from_slice(part));
    let seal = key.seal(place, &mut out[start + HEADER..]);
    out.extend_from_slice(&seal[NONCE..]);
    let nonce: [u8; NONCE] = std::array::from_fn(|at| seal[at]);
    let length = ((out.len() - start) as u64).to_le_bytes();
    out[start..][..NONCE].copy_from_slice(&nonce);
    for (at, mask) in key.mask(&nonce).into_iter().enumerate() {
        out[start + NONCE + at] = length[at] ^ mask;
    }
}

/// The lengths of up to `most` bytes that a frame at the start of `bytes` may have. Each key gives
/// another, and only opening the frame shows which is right.
pub fn lengths(cipher: &Cipher, bytes: &[u8], most: u64) -> impl Iterator<Item = usize> {
    cipher
        .keys()
        .filter_map(move |key| length(key, bytes, most))
}

fn length(key: &SealingKey, bytes: &[u8], most: u64) -> Option<usize> {
    let (nonce, rest) = bytes
        .split_first_chunk()
        .filter(|(nonce, _)| **nonce != [0; NONCE])?;
    let masked: &[u8; LENGTH] = rest.first_chunk()?;
    let mut length = [0; 8];
    for (at, mask) in key.mask(nonce).into_iter().enumerate() {
        length[at] = masked[at] ^ mask;
    }
    let length = u64::from_le_bytes(length);
    (OVERHEAD as u64..=most)
        .contains(&length)
        .then_some(length as usize)
}

/// Decrypts one whole frame in place, and returns where its bytes are.
pub fn open(cipher: &Cipher, place: Place, frame: &mut [u8]) -> Option<Range<usize>> {
    let len = frame.len();
    let header: [u8; HEADER] = *frame.first_chunk().filter(|_| len >= OVERHEAD)?;
    let keys = (cipher.keys()).filter(|key| length(key, &header, len as u64) == Some(len));
    let mut seal = [0; SEAL];
    seal[..NONCE].copy_from_slice(&frame[..NONCE]);
    seal[NONCE..].copy_from_slice(&frame[len - TAG..]);
    let bytes = HEADER..len - TAG;
    sealing::open_with_any(keys, place, &seal, &mut frame[bytes.clone()]).then_some(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_true_length_is_among_those_that_the_keys_give() {
        let cipher = Cipher::random();
        let mut frame = Vec::new();
        write(&cipher, Place::Root, &[b"old"], &mut frame);
        let (next, wrapped) = cipher.successor();
        assert!(cipher.learn(next, &[wrapped]));
        let found: Vec<_> = lengths(&cipher, &frame, u64::MAX).collect();
        assert_eq!(found[1..], [frame.len()]);
        assert!(open(&cipher, Place::Root, &mut frame).is_some());
    }

    #[test]
    fn no_byte_of_a_frame_can_be_changed() {
        let cipher = Cipher::random();
        let mut frame = Vec::new();
        write(&cipher, Place::Root, &[b"head", b"payload"], &mut frame);
        for at in 0..frame.len() {
            let mut changed = frame.clone();
            changed[at] ^= 1;
            assert_eq!(open(&cipher, Place::Root, &mut changed), None);
        }
        let bytes = open(&cipher, Place::Root, &mut frame).unwrap();
        assert_eq!(&frame[bytes], b"headpayload");
    }
}
