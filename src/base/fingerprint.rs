//! A chunk's name: the hash of its bytes.

use std::fmt;

use serde::{Deserialize, Serialize};
use sha1::{Digest, Sha1};

const SHA1_LEN: usize = 20;

pub type Hasher = fn(&[u8]) -> Fingerprint;

/// The hash function of a store.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Hash {
    #[default]
    Blake3,
    Sha1,
}

impl Hash {
    /// SHA-1 leaves 12 of the 32 bytes free, and they take the start of the BLAKE3 hash. That tells
    /// colliding chunks apart where there are no stored bytes to compare, as when one is damaged.
    pub fn of(self, bytes: &[u8]) -> Fingerprint {
        let mut fingerprint = *blake3::hash(bytes).as_bytes();
        if self == Hash::Sha1 {
            fingerprint.copy_within(..32 - SHA1_LEN, SHA1_LEN);
            fingerprint[..SHA1_LEN].copy_from_slice(&Sha1::digest(bytes));
        }
        Fingerprint(fingerprint)
    }

    pub fn hasher(self) -> Hasher {
        match self {
            Hash::Blake3 => |bytes| Hash::Blake3.of(bytes),
            Hash::Sha1 => |bytes| Hash::Sha1.of(bytes),
        }
    }

    /// The fingerprint as `b3sum` or `sha1sum` prints it.
    pub fn hex(self, fingerprint: &Fingerprint) -> String {
        let mut hex = blake3::Hash::from_bytes(fingerprint.0).to_hex().to_string();
        if self == Hash::Sha1 {
            hex.truncate(2 * SHA1_LEN);
        }
        hex
    }

    /// Whether equal fingerprints prove equal bytes. Colliding SHA-1 pairs are public.
    pub fn is_trusted(self) -> bool {
        self == Hash::Blake3
    }
}

impl fmt::Display for Hash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Hash::Blake3 => "blake3",
            Hash::Sha1 => "sha1",
        })
    }
}

/// The hash that a chunk is found by.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Fingerprint(pub [u8; 32]);

impl Fingerprint {
    /// The first eight bytes, from which the indexes take their short tags.
    pub fn prefix(&self) -> u64 {
        u64::from_le_bytes(std::array::from_fn(|i| self.0[i]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn prints_what_the_usual_tools_print() {
        let hex = |hash: Hash| hash.hex(&hash.of(b"abc"));
        assert_eq!(hex(Hash::Sha1), "a9993e364706816aba3e25717850c26c9cd0d89d");
        assert_eq!(
            hex(Hash::Blake3),
            "6437b3ac38465133ffb63b75273a8db548c558465d79db03fd359c6cd5bd9d85"
        );
    }
}
