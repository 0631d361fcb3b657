//! From the chunks that cannot be read to the names of the files that need them.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use super::checker::{Checker, TreeRow};
use super::paths::Paths;
use super::references::visit_backup_pages;
use crate::base::ChunkId;
use crate::base::progress::Progress;
use crate::base::text::printable_bytes;
use crate::fs::Ino;
use crate::fs::directory::Entry;
use crate::fs::extents::Segment;
use crate::fs::inode::Part;
use crate::fs::snapshot;
use crate::meta::{ALL, Key, Rows, RowsExt, Table, decode};
use crate::pack::PackId;
use crate::store::descriptor::{damaged_chunks, descriptors};
use crate::store::image::TreeImage;
use crate::store::{Result, scrub};

/// What cannot be read.
pub struct Damage {
    pub chunks: HashSet<ChunkId>,
    /// With their sizes.
    pub short_packs: HashMap<PackId, u64>,
}

pub fn name_files(checker: &mut Checker, mut damage: Damage) -> Result<()> {
    if damage.chunks.is_empty() && damage.short_packs.is_empty() {
        return Ok(());
    }
    let rows = checker.rows.clone();
    damage.spread(&rows)?;
    let mut hits_backup = false;
    visit_backup_pages(&rows, |page| {
        hits_backup |= damage.chunks.contains(&page);
        Ok(())
    })?;
    if hits_backup {
        let what = "the metadata backup is damaged";
        checker.report.add_problem(what.into());
    }

    let progress = checker.progress;
    progress.begin("naming damaged files", 0);
    let mut paths = damage.files_in(&rows, progress)?;
    for (_, snapshot) in snapshot::all(&rows)? {
        let top = [snapshot::DIRECTORY, &snapshot.name].join(&b'/');
        let image = TreeImage::open(checker.store.reader(), snapshot.root);
        match image.and_then(|image| damage.files_in(&image, progress)) {
            Ok(found) => paths.extend(found.iter().map(|path| [&top[..], path].join(&b'/'))),
            Err(error) if error.is_about_a_chunk() => drop(paths.insert(top)),
            Err(error) => return Err(error),
        }
    }
    checker.report.clean &= paths.is_empty();
    checker.report.damaged_files = paths.iter().map(|path| printable_bytes(path)).collect();
    Ok(())
}

/// Those of the suspects that cannot be read now, and of the chunks that the store remembers as
/// damaged. Any may have been healed or deleted since.
pub fn read_again(checker: &mut Checker, suspects: &[ChunkId]) -> Result<BTreeSet<ChunkId>> {
    let marked = checker
        .rows
        .first_numbers(&damaged_chunks(), ALL, usize::MAX)?;
    let mut all = checker.store.damage_note().unreadable;
    all.extend(marked.into_iter().map(ChunkId));
    all.extend(suspects);
    let mut unreadable = BTreeSet::new();
    for id in all {
        checker.progress.advance(0)?;
        let chunk = checker.rows.get(&descriptors().at(id.0))?;
        if chunk.is_some_and(|chunk| chunk.count > 0)
            && let Some(what) = scrub::failure_of(checker.store, id)?
        {
            checker.report.add_problem(format!("chunk {id} {what}"));
            unreadable.insert(id);
        }
    }
    Ok(unreadable)
}

impl Damage {
    /// Adds the chunks that short packs lack, and then the deltas against damaged chunks.
    fn spread(&mut self, rows: &dyn Rows) -> Result<()> {
        if !self.short_packs.is_empty() {
            rows.scan(&descriptors(), ALL, |id, chunk| {
                let end = chunk.location.end();
                let size = self.short_packs.get(&end.pack);
                if chunk.count > 0 && size.is_some_and(|&size| size < end.offset) {
                    self.chunks.insert(ChunkId(id));
                }
                Ok(true)
            })?;
        }
        rows.scan(&descriptors(), ALL, |id, chunk| {
            if chunk.bases().iter().any(|base| self.chunks.contains(base)) {
                self.chunks.insert(ChunkId(id));
            }
            Ok(true)
        })
    }

    /// The paths in one tree of the files that use any of the chunks.
    fn files_in(&self, rows: &dyn Rows, progress: &dyn Progress) -> Result<BTreeSet<Vec<u8>>> {
        let mut hit = HashSet::new();
        scan_part(rows, Part::Extents, progress, |row| {
            let extents = decode::<Segment>(row.value).and_then(|it| it.extents(rows, 0));
            let mut chunks = extents.iter().flatten().map(|extent| extent.source.chunk);
            if chunks.any(|chunk| self.chunks.contains(&chunk)) {
                hit.insert(row.key.ino);
            }
            Ok(())
        })?;
        Ok(paths_of(rows, &hit, progress)?.into_keys().collect())
    }
}

/// Every path of these files in one tree. Files have no row that leads to a name, so this scans it.
pub fn paths_of(
    rows: &dyn Rows,
    files: &HashSet<Ino>,
    progress: &dyn Progress,
) -> Result<BTreeMap<Vec<u8>, Ino>> {
    let mut found = BTreeMap::new();
    let mut paths = Paths::default();
    if !files.is_empty() {
        scan_part(rows, Part::Entries, progress, |row| {
            if let Ok(entry) = decode::<Entry>(row.value)
                && files.contains(&entry.ino)
            {
                found.insert(paths.of(rows, row.key.ino, &entry.name)?, entry.ino);
            }
            Ok(())
        })?;
    }
    Ok(found)
}

fn scan_part(
    rows: &dyn Rows,
    part: Part,
    progress: &dyn Progress,
    mut visit: impl FnMut(TreeRow) -> Result<()>,
) -> Result<()> {
    rows.scan_all(&Key::<()>::new(Table::Tree), |key, value| {
        progress.advance(0)?;
        if let Some(row) = TreeRow::parse(key, value).filter(|row| row.key.part == part) {
            visit(row)?;
        }
        Ok(true)
    })
}
