//! Gives a rebuilt database the best tree to be had: the old rows', or a metadata backup's.

use super::old_rows::{OldRows, Source};
use super::salvage::{Gaps, scan_around};
use super::{Rebuild, tree_gaps};
use crate::base::{ChunkId, Error, Result};
use crate::meta::{self, Key, Rows, RowsExt, Table};
use crate::store::chunks::ChunkReader;
use crate::store::descriptor::{Descriptor, next_id};
use crate::store::image::TreeImage;
use crate::store::options::Options;

/// Each older backup is read whole, and the lost page may be one that all of them share.
const MOST_TRIED: usize = 4;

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
        let lost_pages = image.salvage(&mut |key, value| self.copy_row(key, value))?;
        if lost_pages > 0
            && let Some(restored) = self.go_back_if_nothing_is_lost(old, &reader)?
        {
            return Ok(restored);
        }
        Ok(restored_from(&image, lost_pages))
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

    /// The pages that a backup loses together are mostly its new ones. The last tree that is whole then
    /// has all that is left of it, and more. Trees are never mixed, since an old name or mode could
    /// expose newer bytes.
    fn go_back_if_nothing_is_lost(
        &self,
        old: Option<OldRows>,
        reader: &ChunkReader,
    ) -> Result<Option<(Source, ChunkId)>> {
        let old = old.filter(|old| {
            old.gaps.of(Table::Tree).next().is_none()
                && self.means_the_same_chunks(old).unwrap_or(false)
        });
        for backup in self.backups(reader).skip(1).take(MOST_TRIED) {
            let backup = backup?;
            if (old.as_ref()).is_some_and(|old| old.sequence >= backup.sequence()) {
                break;
            }
            if backup.salvage(&mut |_, _| Ok(true))? == 0 {
                if !self.is_all_in(&backup)? {
                    return Ok(None);
                }
                backup.salvage(&mut |key, value| self.copy_row(key, value))?;
                return Ok(Some(restored_from(&backup, 0)));
            }
        }
        match old {
            Some(old) if self.is_all_in(&old.meta.read())? => {
                self.copy_old_rows(&old, reader, true)
            }
            _ => Ok(None),
        }
    }

    /// Whether `other` has each row of the tree so far.
    fn is_all_in(&self, other: &dyn Rows) -> Result<bool> {
        let tree = Key::<()>::new(Table::Tree);
        (self.meta.read()).scan_raw(tree.raw()..&tree.end(), &mut |key, value| {
            Ok(other.get_raw(key)?.as_deref() == Some(value))
        })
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
            let is_usable = was_synced || image.salvage(&mut |_, _| Ok(true))? == 0;
            Ok(is_usable.then_some(image))
        };
        (self.roots.iter().rev()).filter_map(move |root| open(root).transpose())
    }
}

fn restored_from(image: &TreeImage, lost_pages: u64) -> (Source, ChunkId) {
    let time = image.time();
    let first_newer = match lost_pages {
        0 => image.first_newer(),
        _ => ChunkId(0),
    };
    (Source::MetadataBackup { time, lost_pages }, first_newer)
}
