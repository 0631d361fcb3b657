//! The packs of a store in a bucket: each is written in the directory, uploaded once it is finished,
//! and from then on read through a cache.

mod cache;
mod fetch;
mod findings;
mod put_back;
mod scattered;
mod storage;
mod tiers;
mod upload;

pub use cache::{BLOCK, Block, DIRECTORY as CACHE_DIRECTORY, Inventory, rescue, whole_packs};
pub use fetch::{Fetcher, Peers, RUN};
pub use put_back::{put_back, sound_length};
pub use storage::TieredPacks;
pub use tiers::{PackChanges, PackStamps, Tiers};
pub use upload::{LARGEST_PACK, Uploader};
