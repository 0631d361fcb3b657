//! Messages that follow each other in a file, and do not show where one ends: a nonce, the masked
//! length of the whole frame, the encrypted bytes, and the tag.

use std::ops::Range;

use super::cipher::{Cipher, NONCE, Place, SEAL, TAG};

const LENGTH: usize = 5;
/// What comes before the encrypted bytes.
pub const HEADER: usize = NONCE + LENGTH;

/// Adds a frame that holds the parts.
pub fn write(cipher: &Cipher, place: Place, parts: &[&[u8]], out: &mut Vec<u8>) {
    let start = out.len();
    out.extend_from_slice(&[0; HEADER]);
    parts.iter().for_each(|part| out.extend_from_slice(part));
    let seal = cipher.seal(place, &mut out[start + HEADER..]);
    out.extend_from_slice(&seal[NONCE..]);
    let nonce: [u8; NONCE] = std::array::from_fn(|at| seal[at]);
    let length = ((out.len() - start) as u64).to_le_bytes();
    out[start..][..NONCE].copy_from_slice(&nonce);
    for (at, mask) in cipher.mask(&nonce).into_iter().enumerate() {
        out[start + NONCE + at] = length[at] ^ mask;
    }
}

/// The length of the frame at the start of `bytes`, if one may be there and have at most `most` bytes.
pub fn length(cipher: &Cipher, bytes: &[u8], most: u64) -> Option<usize> {
    let (nonce, rest) = bytes
        .split_first_chunk()
        .filter(|(nonce, _)| **nonce != [0; NONCE])?;
    let masked: &[u8; LENGTH] = rest.first_chunk()?;
    let mut length = [0; 8];
    for (at, mask) in cipher.mask(nonce).into_iter().enumerate() {
        length[at] = masked[at] ^ mask;
    }
    let length = u64::from_le_bytes(length);
    ((HEADER + TAG) as u64..=most)
        .contains(&length)
        .then_some(length as usize)
}

/// Decrypts one whole frame in place, and returns where its bytes are.
pub fn open(cipher: &Cipher, place: Place, frame: &mut [u8]) -> Option<Range<usize>> {
    let len = length(cipher, frame, frame.len() as u64).filter(|&len| len == frame.len())?;
    let mut seal = [0; SEAL];
    seal[..NONCE].copy_from_slice(&frame[..NONCE]);
    seal[NONCE..].copy_from_slice(&frame[len - TAG..]);
    let bytes = HEADER..len - TAG;
    cipher
        .open(place, &seal, &mut frame[bytes.clone()])
        .then_some(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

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
