//! What a store keeps for one password: its first master key, wrapped by a key that Argon2id derives
//! from the password, and its newest one in an envelope.

use std::fmt;

use argon2::{Algorithm, Argon2, Block, Params, Version};
use serde::{Deserialize, Serialize};
use zeroize::{Zeroize, Zeroizing};

use super::envelope::{Envelope, PrivateKey, PublicKey};
use super::password::Password;
use super::sealing::{Place, SEAL, Seal, SealingKey, WrappedKey, fill_with_random};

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

/// The master keys, for whoever knows one password.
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
    /// A slot of version 0.2.0 has none until its password is used.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    public: Option<PublicKey>,
    /// `None` while the first master key is the only one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    newest: Option<Envelope>,
}

/// The slots that one password opens. Only version 0.2.0 gave a password more than one.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OpenedSlots {
    pub ids: Vec<String>,
    /// For the first of them.
    public: PublicKey,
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

    fn sealing_key(&self) -> SealingKey {
        SealingKey::new(&self.key)
    }

    fn private_key(&self) -> PrivateKey {
        PrivateKey(self.sealing_key().derive(&[b"private"]))
    }

    /// A slot that has only the first master key.
    pub(super) fn slot(&self, first: &SealingKey, time: u64) -> KeySlot {
        let WrappedKey(first) = self.sealing_key().wrap(Place::FirstKey, first);
        KeySlot {
            time,
            cost: self.cost,
            salt: self.salt,
            seal: std::array::from_fn(|at| first[at]),
            wrapped: std::array::from_fn(|at| first[SEAL + at]),
            public: Some(self.private_key().public()),
            newest: None,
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
        write!(f, "{} {memory_kib} {passes} {lanes} {bytes}", self.time)?;
        self.public.iter().try_for_each(|it| write!(f, " {it}"))?;
        self.newest.iter().try_for_each(|it| write!(f, " {it}"))
    }
}

impl KeySlot {
    /// What users know it by.
    pub fn id(&self) -> String {
        id_of(&self.salt)
    }

    pub fn has_public_key(&self) -> bool {
        self.public.is_some()
    }

    /// Gives it its public key, if it is the first of these.
    pub fn convert(&mut self, opened: &OpenedSlots) {
        if opened.ids.first() == Some(&self.id()) {
            self.public = Some(opened.public);
        }
    }

    /// Lets its password reach a new master key. That takes a public key.
    pub(super) fn give(&mut self, first: &SealingKey, newest: &SealingKey) {
        self.newest = (self.public).map(|to| Envelope::new(first, to, newest));
    }

    pub(super) fn newest_key(
        &self,
        first: &SealingKey,
        private: &PrivateKey,
    ) -> Option<SealingKey> {
        self.newest?.open(first, private)
    }

    /// The first master key and the private key. `None` if the password is another.
    fn open(&self, password: &Password) -> Option<(SealingKey, PrivateKey)> {
        let key = PasswordKey::derive(password, self.cost, self.salt)?;
        let wrapped = WrappedKey([self.seal, self.wrapped].as_flattened().try_into().ok()?);
        let first = key.sealing_key().unwrap(Place::FirstKey, &wrapped)?;
        Some((first, key.private_key()))
    }

    /// What [`Self::open`] gives for the first of the slots that is the password's, and all that are.
    pub(super) fn open_any<'a>(
        mut slots: impl Iterator<Item = &'a KeySlot>,
        password: &Password,
    ) -> Option<(SealingKey, PrivateKey, OpenedSlots)> {
        let (slot, (first, private)) = slots.find_map(|it| Some((it, it.open(password)?)))?;
        // A slot's twins are dropped when it gets its public key.
        let twins = slots.filter(|other| {
            !slot.has_public_key() && !other.has_public_key() && other.open(password).is_some()
        });
        let opened = OpenedSlots {
            ids: [slot].into_iter().chain(twins).map(|it| it.id()).collect(),
            public: private.public(),
        };
        Some((first, private, opened))
    }
}
