//! The master keys of an unlocked store.
//!
//! A store begins with one, and each removal of a password adds another. One of them, the *current*
//! key, seals all that is written. A message does not say which key has sealed it, so all are tried.
//!
//! A new key is first *learned*, and becomes current only once the settings that hold it are durable.
//! Keys are never forgotten, and the current one never goes back, so readers need no lock.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use super::envelope::PrivateKey;
use super::keyslot::{KeySlot, OpenedSlots, PasswordKey};
use super::password::Password;
use super::sealing::{self, Place, Seal, SealingKey, WrappedKey};

pub const MOST_KEYS: usize = 1000;
/// Whatever its size, an object may get this much padding.
const LEAST_PADDING_RANGE: u64 = 4096;

/// A store's master keys, numbered from 0.
pub struct Cipher {
    keys: Box<[OnceLock<SealingKey>]>,
    newest: AtomicUsize,
    current: AtomicUsize,
    /// Of the password that has unlocked it. With its private key, later master keys can be learned.
    password: Option<(PrivateKey, OpenedSlots)>,
}

impl Cipher {
    pub fn random() -> Cipher {
        Cipher::new(SealingKey::random())
    }

    pub fn new(first: SealingKey) -> Cipher {
        let others = (1..MOST_KEYS).map(|_| OnceLock::new());
        Cipher {
            keys: [first.into()].into_iter().chain(others).collect(),
            newest: AtomicUsize::new(0),
            current: AtomicUsize::new(0),
            password: None,
        }
    }

    /// Has the first master key, if the password opens one of the slots.
    pub fn unlock<'a>(
        slots: impl Iterator<Item = &'a KeySlot>,
        password: &Password,
    ) -> Option<Cipher> {
        let (first, private, opened) = KeySlot::open_any(slots, password)?;
        Some(Cipher {
            password: Some((private, opened)),
            ..Cipher::new(first)
        })
    }

    /// A slot with which a new password reaches all the keys.
    pub fn slot_for(&self, key: &PasswordKey, time: u64) -> KeySlot {
        let mut slot = key.slot(self.first(), time);
        if self.newest_number() > 0 {
            self.give(&mut slot, self.newest());
        }
        slot
    }

    /// Lets the slot's password reach a new master key. That takes a public key.
    pub fn give(&self, slot: &mut KeySlot, newest: &SealingKey) {
        slot.give(self.first(), newest);
    }

    /// Those of the password that has unlocked it. A new store has none.
    pub fn opened_slots(&self) -> Option<&OpenedSlots> {
        self.password.as_ref().map(|(_, slots)| slots)
    }

    pub fn key(&self, number: usize) -> Option<&SealingKey> {
        self.keys.get(number)?.get()
    }

    /// All that it has learned, the newest first.
    pub fn keys(&self) -> impl Iterator<Item = &SealingKey> {
        let learned = &self.keys[..=self.newest_number()];
        learned.iter().rev().filter_map(OnceLock::get)
    }

    pub fn newest_number(&self) -> usize {
        self.newest.load(SeqCst)
    }

    fn learned(&self, number: usize) -> &SealingKey {
        self.key(number).expect("a number counts once it has a key")
    }

    fn first(&self) -> &SealingKey {
        self.learned(0)
    }

    pub fn newest(&self) -> &SealingKey {
        self.learned(self.newest_number())
    }

    pub(super) fn current(&self) -> &SealingKey {
        self.learned(self.current.load(SeqCst))
    }

    /// Has the key with this number seal from now on, unless a later one does.
    pub fn make_current(&self, number: usize) {
        self.current
            .fetch_max(number.min(self.newest_number()), SeqCst);
    }

    /// A key to follow the newest, and the newest as that wraps it.
    pub fn successor(&self) -> (SealingKey, WrappedKey) {
        let number = self.newest_number();
        let next = SealingKey::random();
        let wrapped = next.wrap(Place::EarlierKey(number as u64), self.learned(number));
        (next, wrapped)
    }

    /// Takes the key that follows all of `earlier`, and those of them that it lacks. False unless they
    /// lead back to the newest so far, which only someone who knows that one can arrange.
    #[must_use]
    pub fn learn(&self, mut key: SealingKey, earlier: &[WrappedKey]) -> bool {
        let known = self.newest_number();
        if !(known..MOST_KEYS).contains(&earlier.len()) {
            return false;
        }
        let mut later = Vec::new();
        for number in (known..earlier.len()).rev() {
            match key.unwrap(Place::EarlierKey(number as u64), &earlier[number]) {
                Some(before) => later.push(std::mem::replace(&mut key, before)),
                None => return false,
            }
        }
        let in_order = [key].into_iter().chain(later.into_iter().rev());
        (known..).zip(in_order).all(|(number, key)| {
            let name = key.name();
            let is_ours = self.keys[number].get_or_init(|| key).name() == name;
            self.newest.fetch_max(number, SeqCst);
            is_ours
        })
    }

    /// Learns the keys of later settings. False if they have no slot for its password.
    #[must_use]
    pub fn catch_up<'a>(
        &self,
        mut slots: impl Iterator<Item = &'a KeySlot>,
        earlier: &[WrappedKey],
    ) -> bool {
        let open = |slot: &KeySlot| slot.newest_key(self.first(), &self.password.as_ref()?.0);
        earlier.len() <= self.newest_number()
            || (slots.find_map(open)).is_some_and(|newest| self.learn(newest, earlier))
    }

    /// The seal, and then the encrypted bytes.
    pub fn sealed(&self, place: Place, bytes: &[u8]) -> Vec<u8> {
        self.current().sealed(place, bytes)
    }

    /// Decrypts in place. If the bytes are not those that were sealed there, they are left useless.
    #[must_use]
    pub fn open(&self, place: Place, seal: &Seal, bytes: &mut [u8]) -> bool {
        sealing::open_with_any(self.keys(), place, seal, bytes)
    }

    /// The bytes that [`Self::sealed`] was given.
    pub fn opened(&self, place: Place, sealed: &[u8]) -> Option<Vec<u8>> {
        self.keys().find_map(|key| key.opened(place, sealed))
    }

    /// A number up to `most` that nobody can guess without the current key. It follows from its
    /// purpose and its subject, so that a run can be repeated.
    pub fn draw(&self, purpose: &str, subject: [u64; 2], most: u64) -> u64 {
        let [first, second] = subject.map(u64::to_le_bytes);
        let bytes = (self.current()).derive(&[b"draw", purpose.as_bytes(), &first, &second]);
        u64::from_le_bytes(std::array::from_fn(|at| bytes[at])) % most.saturating_add(1)
    }

    /// How many bytes to add to the object with this number and size, so that they hide its size to
    /// within 1%.
    pub fn padding(&self, number: u64, size: u64) -> u64 {
        let most = (size / 100).max(LEAST_PADDING_RANGE);
        self.draw("padding", [number, size], most)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_seals_only_once_it_is_current_and_all_earlier_ones_still_open() {
        let [ours, removed] = [(); 2].map(|()| Cipher::new(SealingKey::new(&[1; 32])));
        let (next, wrapped) = ours.successor();
        assert!(ours.learn(next, &[wrapped]));
        let before = ours.sealed(Place::Root, b"before");
        ours.make_current(1);
        ours.make_current(0);
        let after = ours.sealed(Place::Root, b"after");
        assert_eq!(removed.opened(Place::Root, &before).unwrap(), b"before");
        assert_eq!(removed.opened(Place::Root, &after), None);
        let (seal, bytes) = before.split_first_chunk().unwrap();
        let mut bytes = bytes.to_vec();
        assert!(ours.open(Place::Root, seal, &mut bytes) && bytes == b"before");
    }

    #[test]
    fn no_key_is_learned_that_does_not_lead_back_to_the_newest() {
        let [ours, fork] = [(); 2].map(|()| Cipher::new(SealingKey::new(&[1; 32])));
        let (next, wrapped) = ours.successor();
        assert!(ours.learn(next, &[wrapped]));
        let (next, first) = fork.successor();
        assert!(fork.learn(next, &[first]));
        let (last, second) = fork.successor();
        assert!(!ours.learn(last, &[first, second]));
        assert_eq!(ours.newest_number(), 1);
    }
}
