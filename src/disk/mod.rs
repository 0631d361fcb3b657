//! The directory under a store, behind traits so that tests can stand a faulty disk in its place.

mod direct;
mod local;
mod overflow;
mod quota;
pub mod sealed_blocks;
mod shadow;
mod traits;

pub use local::{LOCK_FILE, LocalDisk, open_dir, path_of};
pub use overflow::OverflowFile;
pub use shadow::Shadow;
pub use traits::{
    Account, Capacity, Disk, DiskFile, LONGEST_SMALL_FILE, if_present, is_bad_sector, is_full,
    read_small, replace, reserve_of, unless_bad_sector,
};
