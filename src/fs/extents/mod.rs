//! A file's extent map: segments that each cover [`SEGMENT`] bytes and say which chunks hold them.
//!
//! What no extent covers is a hole. Each extent counts as one reference to its chunk. Clones share
//! a segment by moving it to a common place, where it is counted like a chunk.

mod edit;
mod reader;
mod segment;
pub mod upkeep;

pub use edit::{MapEdit, SLICE_SEGMENTS, SLICE_WEIGHT, clear_slice, replace};
pub use reader::MapReader;
pub use segment::{
    Extent, SEGMENT, Segment, read, segment_numbers, segment_range, segments_of, shared_counts,
    unpack, visit,
};
