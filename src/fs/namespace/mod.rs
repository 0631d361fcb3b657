//! Names and attributes: reading them, changing them, and purging what has lost its last name.

mod attributes;
mod lookup;
mod names;
mod purge;

pub use attributes::{SetAttr, SetXattr};
pub use lookup::Tree;
pub use names::{MAX_TARGET, Namespace, Rename};
pub use purge::{Orphans, PurgeCursor};
