//! Seals and opens messages with AES-256-GCM.
//!
//! Each message has a random nonce of 128 bits, and a key of its own that is derived from it. So
//! nothing has to be remembered to keep nonces apart, whatever crashes or is copied, and no key comes
//! near the limits of GCM.

use std::fmt;

use ring::aead::quic::{self, HeaderProtectionKey};
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, Tag, UnboundKey};
use ring::{hkdf, hmac};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

pub(super) const NONCE: usize = 16;
pub(super) const TAG: usize = 16;
pub const SEAL: usize = NONCE + TAG;

/// A message's nonce and tag.
pub type Seal = [u8; SEAL];
pub(super) type Key = Zeroizing<[u8; 32]>;

/// Where a message belongs. It opens nowhere else.
#[derive(Clone, Copy, Debug)]
pub enum Place {
    Record {
        pack: u64,
        offset: u64,
    },
    Log {
        file: u64,
        offset: u64,
    },
    Page(u64),
    /// A block of a file that has a random number.
    Block {
        file: u64,
        number: u64,
    },
    Blob {
        bundle: u64,
        offset: u64,
    },
    Root,
    /// The first master key, under a password.
    FirstKey,
    /// The master key with this number, under the one that follows it.
    EarlierKey(u64),
    /// The newest master key, in an envelope.
    NewestKey,
}

impl Place {
    fn to_bytes(self) -> [u8; 17] {
        let (kind, first, second) = match self {
            Place::Record { pack, offset } => (0, pack, offset),
            Place::Log { file, offset } => (1, file, offset),
            Place::Page(page) => (2, page, 0),
            Place::Block { file, number } => (3, file, number),
            Place::Blob { bundle, offset } => (4, bundle, offset),
            Place::Root => (5, 0, 0),
            Place::FirstKey => (6, 0, 0),
            Place::EarlierKey(number) => (7, number, 0),
            Place::NewestKey => (8, 0, 0),
        };
        let mut bytes = [kind; 17];
        bytes[1..9].copy_from_slice(&first.to_le_bytes());
        bytes[9..].copy_from_slice(&second.to_le_bytes());
        bytes
    }
}

/// A key that is sealed with another one: the seal, and then the encrypted key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct WrappedKey(#[serde(with = "hex")] pub(super) [u8; SEAL + 32]);

/// For a checksum.
impl fmt::Display for WrappedKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

/// A key, and the keys that follow from it. They are wiped when it is dropped.
pub struct SealingKey(Box<Keys>);

struct Keys {
    secret: [u8; 32],
    derivation: hkdf::Prk,
    lengths: HeaderProtectionKey,
    settings: hmac::Key,
}

impl Drop for SealingKey {
    fn drop(&mut self) {
        // SAFETY: ring's keys own no memory and have no destructors, so nothing reads them again.
        unsafe { zeroize::zeroize_flat_type(&raw mut *self.0) }
    }
}

pub fn fill_with_random(bytes: &mut [u8]) {
    getrandom::fill(bytes).expect("the kernel gives random bytes");
}

/// HKDF-Expand with SHA-256.
fn derive(from: &hkdf::Prk, info: &[&[u8]]) -> Key {
    let mut key = Key::default();
    let derived = from
        .expand(info, hkdf::HKDF_SHA256)
        .and_then(|okm| okm.fill(&mut *key));
    derived.expect("a key is as long as one hash");
    key
}

impl SealingKey {
    pub fn random() -> SealingKey {
        let mut secret = Key::default();
        fill_with_random(&mut *secret);
        SealingKey::new(&secret)
    }

    pub fn new(secret: &[u8; 32]) -> SealingKey {
        let derivation = hkdf::Prk::new_less_safe(hkdf::HKDF_SHA256, secret);
        let lengths = HeaderProtectionKey::new(&quic::AES_256, &*derive(&derivation, &[b"length"]));
        SealingKey(Box::new(Keys {
            secret: *secret,
            lengths: lengths.expect("AES-256 takes 32 bytes"),
            settings: hmac::Key::new(hmac::HMAC_SHA256, &*derive(&derivation, &[b"settings"])),
            derivation,
        }))
    }

    /// A key for the purpose that `info` names.
    pub(super) fn derive(&self, info: &[&[u8]]) -> Key {
        derive(&self.0.derivation, info)
    }

    /// Tells it from other keys, and gives nothing of it away.
    pub fn name(&self) -> String {
        hex::encode(&self.derive(&[b"name"])[..16])
    }

    pub(super) fn wrap(&self, place: Place, other: &SealingKey) -> WrappedKey {
        let mut wrapped = [0; _];
        wrapped[SEAL..].copy_from_slice(&other.0.secret);
        let seal = self.seal(place, &mut wrapped[SEAL..]);
        wrapped[..SEAL].copy_from_slice(&seal);
        WrappedKey(wrapped)
    }

    /// The key that [`Self::wrap`] was given.
    pub(super) fn unwrap(&self, place: Place, wrapped: &WrappedKey) -> Option<SealingKey> {
        let (seal, encrypted) = wrapped.0.split_first_chunk()?;
        let mut secret = Key::new(*encrypted.first_chunk()?);
        self.open(place, seal, &mut *secret)
            .then(|| SealingKey::new(&secret))
    }

    /// It seals one message, so GCM's own nonce can be zero.
    fn key_for(&self, nonce: &[u8]) -> (LessSafeKey, Nonce) {
        let key = UnboundKey::new(&AES_256_GCM, &*self.derive(&[b"message", nonce]));
        let key = LessSafeKey::new(key.expect("AES-256 takes 32 bytes"));
        (key, Nonce::assume_unique_for_key([0; _]))
    }

    /// Encrypts in place.
    pub fn seal(&self, place: Place, bytes: &mut [u8]) -> Seal {
        let mut seal = [0; SEAL];
        fill_with_random(&mut seal[..NONCE]);
        let (key, zero) = self.key_for(&seal[..NONCE]);
        let tag = key.seal_in_place_separate_tag(zero, Aad::from(place.to_bytes()), bytes);
        seal[NONCE..].copy_from_slice(tag.expect("no message has 64 GiB").as_ref());
        seal
    }

    /// Decrypts in place. If the bytes are not those that were sealed there, they are left useless.
    #[must_use]
    pub fn open(&self, place: Place, seal: &Seal, bytes: &mut [u8]) -> bool {
        let (key, zero) = self.key_for(&seal[..NONCE]);
        Tag::try_from(&seal[NONCE..])
            .and_then(|tag| {
                key.open_in_place_separate_tag(zero, Aad::from(place.to_bytes()), tag, bytes, 0..)
            })
            .is_ok()
    }

    /// The seal, and then the encrypted bytes.
    pub fn sealed(&self, place: Place, bytes: &[u8]) -> Vec<u8> {
        let mut sealed = [&[0; SEAL], bytes].concat();
        let seal = self.seal(place, &mut sealed[SEAL..]);
        sealed[..SEAL].copy_from_slice(&seal);
        sealed
    }

    /// The bytes that [`Self::sealed`] was given.
    pub fn opened(&self, place: Place, sealed: &[u8]) -> Option<Vec<u8>> {
        let (seal, bytes) = sealed.split_first_chunk()?;
        let mut bytes = bytes.to_vec();
        self.open(place, seal, &mut bytes).then_some(bytes)
    }

    /// What hides the length of the message with this nonce, as in QUIC's header protection.
    pub(super) fn mask(&self, nonce: &[u8; NONCE]) -> [u8; 5] {
        self.0
            .lengths
            .new_mask(nonce)
            .expect("a nonce is one block of AES")
    }

    /// Shows that settings, which cannot be hidden, were written by someone who has the key.
    pub fn sign(&self, settings: &[u8]) -> [u8; 32] {
        let tag = hmac::sign(&self.0.settings, settings);
        std::array::from_fn(|at| tag.as_ref()[at])
    }

    pub fn has_signed(&self, settings: &[u8], signature: &[u8; 32]) -> bool {
        hmac::verify(&self.0.settings, settings, signature).is_ok()
    }
}

/// Decrypts in place, with the first of the keys that fits.
#[must_use]
pub(super) fn open_with_any<'a>(
    keys: impl Iterator<Item = &'a SealingKey>,
    place: Place,
    seal: &Seal,
    bytes: &mut [u8],
) -> bool {
    let mut keys = keys.peekable();
    while let Some(key) = keys.next() {
        // A wrong key spoils the bytes for the next.
        let spare = keys.peek().map(|_| bytes.to_vec());
        if key.open(place, seal, bytes) {
            return true;
        } else if let Some(spare) = spare {
            bytes.copy_from_slice(&spare);
        }
    }
    false
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_opens_only_unchanged_in_its_place_with_its_key() {
        let key = SealingKey::random();
        let place = Place::Record { pack: 1, offset: 2 };
        let sealed = key.sealed(place, b"some words");
        assert_eq!(key.opened(place, &sealed).unwrap(), b"some words");
        assert_ne!(key.sealed(place, b"some words"), sealed);
        assert_eq!(SealingKey::random().opened(place, &sealed), None);
        for elsewhere in [
            Place::Record { pack: 2, offset: 1 },
            Place::Log { file: 1, offset: 2 },
        ] {
            assert_eq!(key.opened(elsewhere, &sealed), None);
        }
        for at in 0..sealed.len() {
            let mut changed = sealed.clone();
            changed[at] ^= 1;
            assert_eq!(key.opened(place, &changed), None);
            assert_eq!(key.opened(place, &sealed[..at]), None);
        }
    }
}
