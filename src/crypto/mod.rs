//! Encryption: a store's master key, its passwords, and the sealing of all that is stored.
//! `docs/encryption.md` has the threat model and the format.

mod cipher;
pub mod frame;
mod keyslot;
mod password;

pub use cipher::{Cipher, Place, SEAL, Seal};
pub use keyslot::{Cost, KeySlot, PasswordKey};
pub use password::Password;
