//! Packs: append-only files of records, each of which holds a chunk or a group of them.

pub mod catalog;
pub mod codec;
pub mod group;
pub mod heads;
mod healer;
mod id;
pub mod optimized;
pub mod parity;
mod reader;
pub mod record;
mod scan;
mod storage;
mod survey;
mod writer;

pub use healer::{Healed, Healer, Incidents};
pub use id::{DIRECTORY, Location, PackId, Position};
pub use reader::{Packs, raise_open_file_limit};
pub use scan::{Found, Scan};
pub use storage::{Announced, Condition, LocalPacks, PackLayout, PackStorage};
pub use writer::{Appended, DATA_STREAMS, PackUpdate, PackWriter, Stream, Tail};
