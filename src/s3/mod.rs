//! Keeps a store in an S3 bucket. Its directory then holds the database, the log and a cache.
//!
//! The bucket has packs, bundles of metadata pages, and a root that names the last published state.
//! Only the root ever changes, and only after all that it names is there.

mod address;
mod attach;
mod bucket;
pub mod bundle;
mod client;
mod connection;
mod error;
mod follower;
mod key_marks;
mod lease;
mod listing;
mod lost_root;
pub mod manifest;
mod mirror;
mod packs;
pub mod peers;
mod publisher;
mod remote_state;
mod report;
mod rewind;
mod root;
mod rounds;
mod salvage;
mod stamp;
mod writer;

pub use address::Address;
pub use attach::{Access, clear_unused, find, make, redirect};
pub use bucket::Bucket;
pub use connection::Connection;
pub use error::Error;
pub use packs::{CACHE_DIRECTORY, Inventory};
pub use remote_state::{BucketOptions, FILE as STATE_FILE};
pub use report::Report;
pub use rewind::{Rewind, Rewound};
pub use stamp::Stamp;
