//! Encryption: a store's master keys, its passwords, and the sealing of all that is stored.
//! `docs/encryption.md` has the threat model, and `docs/internals/format.md` the format.

mod cipher;
mod envelope;
pub mod frame;
mod keyslot;
mod password;
mod sealing;

pub use cipher::{Cipher, MOST_KEYS};
pub use keyslot::{Cost, KeySlot, OpenedSlots, PasswordKey};
pub use password::Password;
pub use sealing::{Place, SEAL, Seal, SealingKey, WrappedKey, fill_with_random};
