//! The manifest: the list of all that a published state consists of.
//!
//! The store's rows are cut into pages, which the manifest lists beside the packs and the bundles.
//! The manifest is sorted rows too, and is cut in the same way: into leaves, which are listed in
//! branches, which are listed in one top page. So a small change makes few new pages.

mod entries;
mod migrate;
mod page;
mod read;
#[cfg(test)]
mod tests;
mod write;

pub use entries::{Manifest, Retired};
pub use page::{Level, RowPage, decode_rows, hash_rows};
pub use read::update;
pub use write::write;
