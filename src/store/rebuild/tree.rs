//! Gives a rebuilt database the best tree to be had: the old rows', or the newest metadata backup's.

use std::ops::Range;

use super::old_rows::{OldRows, Source};
use super::salvage::{Gaps, scan_around};
use super::{Rebuild, backup_gaps, tree_gaps};
use crate::base::{ChunkId, Error, Result};
use crate::meta::{self, RawKey, Rows, RowsExt, Table};
use crate::store::chunks::ChunkReader;
use crate::store::descriptor::{Descriptor, next_id};
use crate::store::image::TreeImage;
use crate::store::options::Options;

impl Rebuild<'_> {
    /// Also returns the first chunk that is newer than the tree.
    pub(super) fn restore_tree(&mut self, old: Option<OldRows>) -> Result<(Source, ChunkId)> {
        let options = Options {
            writable: false,
            ..self.options.clone()
        };
        let reader = ChunkReader::new(
            self.meta.clone(),
            self.packs.clone(),
            self.healer.clone(),
            self.config.settings.hash,
            &options,
        )?;
        let newest = self.backups(&reader).next().transpose()?;
        let newest_commit = newest.as_ref().map_or(0, TreeImage::sequence);
        let old_commit = old.as_ref().map_or(0, |old| old.sequence);
        self.sequence = self.sequence.max(newest_commit).max(old_commit);

        if let Some(old) = old.as_ref().filter(|_| old_commit >= newest_commit)
            && let Some(restored) = self.copy_old_rows(old, &reader, newest.is_some())?
        {
            return Ok(restored);
        }
        let Some(image) = newest else {
            return Ok((Source::Nowhere, ChunkId(0)));
        };
        let gaps = image.salvage(&mut |key, value| self.copy_row(key, value))?;
        let source = Source::MetadataBackup {
            time: image.time(),
            lost_pages: gaps.len(),
        };
        if gaps.is_empty() {
            return Ok((source, image.first_newer()));
        }
        self.fill_from_older_trees(gaps, old, &reader)?;
        Ok((source, ChunkId(0)))
    }

    fn copy_row(&self, key: &[u8], value: &[u8]) -> Result<bool> {
        self.meta.write(|txn| {
            txn.set_raw(key, Some(value));
            Ok::<_, Error>(())
        })?;
        self.save_if_due().map(|()| true)
    }

    /// `None` if going back to the metadata backup loses less.
    fn copy_old_rows(
        &self,
        old: &OldRows,
        reader: &ChunkReader,
        has_backup: bool,
    ) -> Result<Option<(Source, ChunkId)>> {
        let rows = old.meta.read();
        let Some(filling) = tree_gaps::fill(&old.gaps, &rows, reader, has_backup)? else {
            return Ok(None);
        };
        let copy_row = &mut |key: &[u8], value: &[u8]| self.copy_row(key, value);
        scan_around(&rows, Table::Tree, &mut Gaps::default(), copy_row)?;
        for (key, value) in &filling.rows {
            copy_row(key, value)?;
        }
        let first_newer = rows.get(&next_id()).ok().flatten().unwrap_or_default();
        Ok(Some(match filling.is_complete {
            true => (old.source, first_newer),
            false => (Source::PartOfDatabase, ChunkId(0)),
        }))
    }

    /// Each gap is filled from the newest tree that can be read there.
    fn fill_from_older_trees(
        &self,
        mut gaps: Vec<Range<RawKey>>,
        old: Option<OldRows>,
        reader: &ChunkReader,
    ) -> Result<()> {
        let mut old = old.filter(|old| self.means_the_same_chunks(old).unwrap_or(false));
        let mut backups = self.backups(reader).skip(1);
        while !gaps.is_empty() {
            let backup = backups.next().transpose()?;
            let commit = backup.as_ref().map_or(0, TreeImage::sequence);
            if let Some(old) = old.take_if(|old| old.sequence >= commit) {
                self.fill_from(&old.meta.read(), &mut gaps)?;
            }
            let Some(backup) = backup else { break };
            self.fill_from(&backup, &mut gaps)?;
        }
        Ok(())
    }

    /// Leaves the gaps where `older` cannot be read either.
    fn fill_from(&self, older: &dyn Rows, gaps: &mut Vec<Range<RawKey>>) -> Result<()> {
        let copy_row = &mut |key: &[u8], value: &[u8]| self.copy_row(key, value);
        for gap in std::mem::take(gaps) {
            if !backup_gaps::fill(&gap, &self.meta.read(), older, copy_row)? {
                gaps.push(gap);
            }
        }
        Ok(())
    }

    /// False for rows from before a loss, after which their chunks' ids were given again.
    fn means_the_same_chunks(&self, old: &OldRows) -> Result<bool> {
        let (new, mut are_same) = (self.meta.read(), true);
        let fingerprint = |row: &[u8]| meta::decode(row).map(|it: Descriptor| it.fingerprint);
        let compare = &mut |key: &[u8], old: &[u8]| {
            if let Some(new) = new.get_raw(key)? {
                are_same &= fingerprint(&new)? == fingerprint(old)?;
            }
            Ok(true)
        };
        scan_around(
            &old.meta.read(),
            Table::Chunks,
            &mut Gaps::default(),
            compare,
        )?;
        Ok(are_same)
    }

    /// The metadata backups, from the newest on. Where the log was in the packs, a power cut can have
    /// torn one, which then gives way to the one before it.
    fn backups<'r>(&self, reader: &'r ChunkReader) -> impl Iterator<Item = Result<TreeImage<'r>>> {
        let open = move |(&root, &end)| {
            let image = match TreeImage::open(reader, root) {
                Err(Error::Chunk(..) | Error::Unreadable(..) | Error::Metadata(_)) => {
                    return Ok(None);
                }
                image => image?,
            };
            let was_synced = self.config.has_log || Some(end) <= self.synced;
            let is_usable = was_synced || image.salvage(&mut |_, _| Ok(true))?.is_empty();
            Ok(is_usable.then_some(image))
        };
        (self.roots.iter().rev()).filter_map(move |root| open(root).transpose())
    }
}
