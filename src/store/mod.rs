//! The store: chunks in packs, behind counted descriptors, and the rows of the layers above.
//!
//! `door` is the one way to grow it, and its jobs run under one `scheduler`. `docs/internals/design.md`
//! has the order of the locks.

pub mod backlog;
mod change;
pub mod chunks;
mod close;
mod collector;
pub mod config;
mod config_file;
mod configure;
pub mod counts;
mod create;
mod damage_note;
pub mod descriptor;
mod door;
pub mod health;
mod ids;
pub mod image;
mod import;
pub mod job;
mod jobs;
pub mod journal;
mod key_marks;
mod keys;
mod lanes;
mod leftovers;
mod open;
mod options;
mod parts;
mod passwords;
mod quota;
pub mod rebuild;
mod replication;
mod reserve_file;
mod roster;
mod scheduler;
pub mod scrub;
mod settings;
mod space;
mod upkeep;

pub use crate::base::{Error, Result};
pub use crate::pack::codec::Compression;
pub use crate::pack::record::{Kind, MOST_BASES, Uses};
pub use change::Setting;
pub use chunks::{Chunk, NewChunk, Pins};
pub use collector::Collecting;
pub use config::StoreConfig;
pub use counts::{Counts, Referrer};
pub use create::{DirState, create};
pub use damage_note::DamageNote;
pub use import::{import_keys, key_fits, refuse_foreign_key};
pub use jobs::{bases_at_stake, forecast_repack, sparse_remainder};
pub use keys::{Keys, NO_SUCH_PASSWORD};
pub use lanes::Lanes;
pub use options::{Backend, Options};
pub use parts::Store;
pub use passwords::{NOT_ENCRYPTED, PasswordChange};
pub use rebuild::repair_mark;
pub use replication::{Commits, Replication};
pub use settings::Settings;
pub use space::{Class, Permit, Space};
pub use upkeep::Upkeep;
