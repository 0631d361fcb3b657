//! The metadata: an ordered key-value store with transactions.
//!
//! A transaction changes rows in memory. A commit seals those changes, and a checkpoint writes the
//! sealed ones to the database. So an operation costs no redb transaction, and one that fails or
//! panics leaves nothing behind. No lock that an operation needs is held while the disk is read.

mod changes;
mod checked_file;
mod database;
mod dirty;
mod key;
mod layers;
mod lineage;
mod read_cache;
mod rows;
mod shrink;
mod sort_key;
mod view;

pub use changes::Changes;
pub use dirty::DirtyRanges;
pub use key::{Key, List, RawKey, State, Table, take_number};
pub use layers::{FILE, Meta, REBUILT, SET_ASIDE, name_when_set_aside, set_aside};
pub use rows::{ALL, Rows, RowsExt, Visit, decode, encode};
pub use view::{ReadView, Txn};
