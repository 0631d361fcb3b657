//! The two sides of a comparison.

use crate::meta::Rows;
use crate::store::chunks::ChunkReader;

/// The rows of two trees, and the reader of the chunks that they name.
#[derive(Clone, Copy)]
pub struct Trees<'a> {
    pub reader: &'a ChunkReader,
    pub old: &'a dyn Rows,
    pub new: &'a dyn Rows,
}
