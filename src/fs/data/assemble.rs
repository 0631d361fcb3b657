//! From extents to the bytes that they stand for.

use std::ops::Range;

use crate::fs::error::Result;
use crate::fs::extents::Extent;
use crate::store::Error;
use crate::store::chunks::ChunkReader;

/// Fills `out` with the bytes of `range`, whose extents these are.
pub fn assemble(
    reader: &ChunkReader,
    extents: &[Extent],
    range: &Range<u64>,
    out: &mut Vec<u8>,
) -> Result<()> {
    out.clear();
    for &Extent {
        offset,
        len,
        source,
    } in extents
    {
        out.resize((offset - range.start) as usize, 0);
        let chunk = reader.read(source.chunk)?;
        let bytes = chunk
            .get(source.skip as usize..)
            .and_then(|rest| rest.get(..len as usize));
        out.extend_from_slice(
            bytes.ok_or_else(|| Error::metadata("an extent is longer than its chunk"))?,
        );
    }
    out.resize((range.end - range.start) as usize, 0);
    Ok(())
}
