//! Empties a pack by copying its live records in order, which keeps each file's chunks together.

use super::rewriter::Rewriter;
use crate::base::Result;
use crate::disk::if_present;
use crate::pack::{PackId, Packs, Scan};

/// Bytes of a pack that one step reads.
const STEP: u64 = 512 << 10;

/// A pack that is being emptied.
pub struct Evacuation {
    pub pack: PackId,
    scan: Scan,
}

impl Evacuation {
    /// `None` if the pack is missing.
    pub fn of(packs: &Packs, pack: PackId) -> Result<Option<Evacuation>> {
        let scan = if_present(packs.scan(pack.start()))?;
        Ok(scan.map(|scan| Evacuation { pack, scan }))
    }

    /// Moves the live chunks of the next few records, and returns the bytes of those. `None` once the
    /// pack has been read. What is damaged stays in it.
    pub fn step(&mut self, rewriter: &Rewriter) -> Result<Option<u64>> {
        let mut records = Vec::new();
        let mut bytes = 0;
        while bytes < STEP
            && let Some((location, record)) = self.scan.next_sound()?
        {
            bytes += u64::from(location.len);
            records.push((location, record));
        }
        rewriter.move_records(&records)?;
        Ok((bytes > 0).then_some(bytes))
    }
}
