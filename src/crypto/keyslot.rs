//! The master key, wrapped by a key that Argon2id derives from a password.

use std::fmt;

use argon2::{Algorithm, Argon2, Block, Params, Version};
use serde::{Deserialize, Serialize};
use zeroize::{Zeroize, Zeroizing};

use super::cipher::{Cipher, Key, Place, Seal, fill_with_random};
use super::password::Password;

/// What one guess at a password costs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cost {
    pub memory_kib: u32,
    pub passes: u32,
    pub lanes: u32,
}

impl Cost {
    /// The second choice that RFC 9106 recommends.
    pub const DEFAULT: Cost = Cost {
        memory_kib: 64 << 10,
        passes: 3,
        lanes: 4,
    };
    /// A store's file is not trusted before it is unlocked, and must not take all memory or all day.
    const MOST_MEMORY_KIB: u32 = 256 << 10;
    const MOST_PASSES: u32 = 8;
}

/// The key that a password stands for.
#[derive(Clone, Serialize, Deserialize)]
pub struct PasswordKey {
    cost: Cost,
    salt: [u8; 16],
    key: [u8; 32],
}

/// The master key, for whoever knows one password.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeySlot {
    /// When it was made, in seconds since 1970.
    pub time: u64,
    #[serde(flatten)]
    cost: Cost,
    #[serde(with = "hex")]
    salt: [u8; 16],
    #[serde(with = "hex")]
    seal: Seal,
    #[serde(with = "hex")]
    wrapped: [u8; 32],
}

fn id_of(salt: &[u8; 16]) -> String {
    hex::encode(&salt[..4])
}

impl PasswordKey {
    /// With a new salt. `None` if the cost is out of bounds.
    pub fn new(password: &Password, cost: Cost) -> Option<PasswordKey> {
        let mut salt = [0; 16];
        fill_with_random(&mut salt);
        PasswordKey::derive(password, cost, salt)
    }

    fn derive(password: &Password, cost: Cost, salt: [u8; 16]) -> Option<PasswordKey> {
        if cost.memory_kib > Cost::MOST_MEMORY_KIB || cost.passes > Cost::MOST_PASSES {
            return None;
        }
        let params = Params::new(cost.memory_kib, cost.passes, cost.lanes, Some(32)).ok()?;
        let mut memory = Zeroizing::new(vec![Block::default(); params.block_count()]);
        let mut derived = PasswordKey {
            cost,
            salt,
            key: [0; 32],
        };
        Argon2::new(Algorithm::Argon2id, Version::V0x13, params)
            .hash_password_into_with_memory(
                password.bytes(),
                &salt,
                &mut derived.key,
                &mut memory[..],
            )
            .ok()?;
        Some(derived)
    }

    /// That of the slot which it makes.
    pub fn id(&self) -> String {
        id_of(&self.salt)
    }

    fn cipher(&self) -> Cipher {
        Cipher::new(&Key::new(self.key))
    }

    pub fn wrap(&self, master: &Cipher, time: u64) -> KeySlot {
        let mut wrapped = *master.master();
        let seal = self.cipher().seal(Place::MasterKey, &mut wrapped);
        KeySlot {
            time,
            cost: self.cost,
            salt: self.salt,
            seal,
            wrapped,
        }
    }
}

impl Drop for PasswordKey {
    fn drop(&mut self) {
        self.key.zeroize();
    }
}

impl fmt::Debug for PasswordKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("PasswordKey")
    }
}

/// All its fields, for a checksum.
impl fmt::Display for KeySlot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Cost {
            memory_kib,
            passes,
            lanes,
        } = self.cost;
        let bytes = hex::encode([&self.salt[..], &self.seal, &self.wrapped].concat());
        write!(f, "{} {memory_kib} {passes} {lanes} {bytes}", self.time)
    }
}

impl KeySlot {
    /// What users know it by.
    pub fn id(&self) -> String {
        id_of(&self.salt)
    }

    /// `None` if the password is another.
    pub fn unlock(&self, password: &Password) -> Option<Cipher> {
        let cipher = PasswordKey::derive(password, self.cost, self.salt)?.cipher();
        let mut master = Key::new(self.wrapped);
        cipher
            .open(Place::MasterKey, &self.seal, &mut *master)
            .then(|| Cipher::new(&master))
    }
}
