//! Parity: beside each closed pack, a file from which the pack's damaged blocks are rebuilt.
//!
//! It covers the bytes as they are stored, so it needs no key, and no stripe spans two packs.

mod code;
mod files;
mod index;
mod layout;
mod patched;
pub mod rows;

pub(super) use files::ParityFile;
pub(super) use index::Index;
pub(super) use layout::{BLOCK, Layout};
