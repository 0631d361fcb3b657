//! The store: chunks in packs, behind counted descriptors, and the rows of the layers above.
//!
//! Locks are taken in this order: the collector, the right to checkpoint, the right to commit, the
//! right to rewrite a chunk, a transaction.

pub mod backlog;
mod change;
pub mod chunks;
mod collector;
pub mod config;
pub mod counts;
mod create;
pub mod descriptor;
pub mod health;
mod ids;
pub mod image;
mod import;
pub mod journal;
mod keys;
mod open;
mod options;
pub mod quota;
pub mod rebuild;
mod replication;
pub mod scrub;
mod settings;
mod upkeep;

pub use crate::base::{Error, Result};
pub use crate::pack::codec::Compression;
pub use crate::pack::record::{Kind, MOST_BASES, Uses};
pub use change::{NOT_ENCRYPTED, Setting};
pub use chunks::{Chunk, NewChunk, Pins};
pub use collector::Collecting;
pub use config::StoreConfig;
pub use counts::{Counts, Referrer};
pub use create::{DirState, create};
pub use import::{import_keys, key_fits, refuse_foreign_key};
pub use keys::Keys;
pub use open::Store;
pub use options::{Backend, Options};
pub use rebuild::repair_mark;
pub use replication::{Commits, Replication};
pub use settings::Settings;
pub use upkeep::Upkeep;
