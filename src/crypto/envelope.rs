//! Hands a new master key to a password that is not at hand, by X25519.
//!
//! The store's first master key goes into each envelope's key too. So a stranger can neither make an
//! envelope for a public key, nor open one by breaking X25519.

use std::fmt;

use curve25519_dalek::MontgomeryPoint;
use serde::{Deserialize, Serialize};

use super::sealing::{Key, Place, SealingKey, WrappedKey, fill_with_random};

/// It follows from a password, and is never stored.
pub(super) struct PrivateKey(pub Key);

/// What a slot shows of its password, so that it can be given an envelope.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct PublicKey(#[serde(with = "hex")] [u8; 32]);

/// A master key that only one private key opens.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Envelope {
    /// Of a private key that has served this envelope alone.
    sender: PublicKey,
    key: WrappedKey,
}

impl PrivateKey {
    pub fn public(&self) -> PublicKey {
        PublicKey(MontgomeryPoint::mul_base_clamped(*self.0).0)
    }

    fn shared_with(&self, other: PublicKey) -> Key {
        Key::new(MontgomeryPoint(other.0).mul_clamped(*self.0).0)
    }
}

fn key_of(first: &SealingKey, shared: &Key, sender: PublicKey, to: PublicKey) -> SealingKey {
    SealingKey::new(&first.derive(&[b"envelope", &**shared, &sender.0, &to.0]))
}

impl Envelope {
    pub fn new(first: &SealingKey, to: PublicKey, newest: &SealingKey) -> Envelope {
        let mut private = PrivateKey(Key::default());
        fill_with_random(&mut *private.0);
        let sender = private.public();
        let key = key_of(first, &private.shared_with(to), sender, to);
        Envelope {
            sender,
            key: key.wrap(Place::NewestKey, newest),
        }
    }

    pub fn open(&self, first: &SealingKey, private: &PrivateKey) -> Option<SealingKey> {
        let shared = private.shared_with(self.sender);
        key_of(first, &shared, self.sender, private.public()).unwrap(Place::NewestKey, &self.key)
    }
}

/// For a checksum.
impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

/// For a checksum.
impl fmt::Display for Envelope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.sender, self.key)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_envelope_needs_both_the_private_key_and_the_first_key() {
        let [first, newest, strangers] = [(); 3].map(|()| SealingKey::random());
        let [ours, removed] = [1, 2].map(|byte| PrivateKey(Key::new([byte; 32])));
        let envelope = Envelope::new(&first, ours.public(), &newest);
        assert_eq!(envelope.open(&first, &ours).unwrap().name(), newest.name());
        assert!(envelope.open(&first, &removed).is_none());
        assert!(envelope.open(&strangers, &ours).is_none());
    }
}
