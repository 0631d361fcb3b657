//! From the chunks that cannot be read to the names of the files that need them.

use std::collections::hash_map::Entry::{Occupied, Vacant};
use std::collections::{BTreeSet, HashMap, HashSet};

use super::{Checker, data};
use crate::base::ChunkId;
use crate::base::text::printable_bytes;
use crate::fs::directory::{self, Entry};
use crate::fs::extents::Segment;
use crate::fs::inode::Part;
use crate::fs::{self, Ino, snapshot};
use crate::meta::{ALL, Key, Rows, RowsExt, Table, decode};
use crate::store::descriptor::descriptors;
use crate::store::image::TreeImage;
use crate::store::{Error, Kind, Result};

impl Checker<'_> {
    pub(super) fn name_damaged_files(
        &mut self,
        mut damaged: HashSet<ChunkId>,
        suspects: &[ChunkId],
    ) -> fs::Result<()> {
        // A suspect may have been healed or deleted since it was read.
        for (id, why) in data::damage_among(self.store, suspects)? {
            if self
                .rows
                .get(&descriptors().at(id.0))?
                .is_some_and(|chunk| chunk.count > 0)
            {
                self.report
                    .add_problem(format!("chunk {id} is damaged: {why}"));
                damaged.insert(id);
            }
        }
        self.add_lost_and_dependent(&mut damaged)?;
        if damaged.is_empty() {
            return Ok(());
        }
        if self
            .metadata_backup_pages()?
            .iter()
            .any(|page| damaged.contains(page))
        {
            self.report
                .add_problem("the metadata backup is damaged".into());
        }
        self.progress.begin("naming damaged files", 0);
        let mut paths = self.files_using(&self.rows, &damaged)?;
        for (_, snapshot) in snapshot::all(&self.rows)? {
            let top = [snapshot::DIRECTORY, &snapshot.name].join(&b'/');
            let frozen = TreeImage::open(&self.store.reader, snapshot.root);
            match frozen.and_then(|frozen| self.files_using(&frozen, &damaged)) {
                Ok(found) => paths.extend(found.iter().map(|path| [&top[..], path].join(&b'/'))),
                Err(Error::Chunk(..)) => drop(paths.insert(top)),
                Err(error) => return Err(error.into()),
            }
        }
        self.report.clean &= paths.is_empty();
        self.report.damaged_files = paths.iter().map(|path| printable_bytes(path)).collect();
        Ok(())
    }

    /// Adds the chunks whose packs are missing or short, and the deltas against damaged
    /// chunks. A base is always older than its deltas, so one pass finds them all.
    fn add_lost_and_dependent(&mut self, damaged: &mut HashSet<ChunkId>) -> Result<()> {
        let (mut sizes, mut reported) = (HashMap::new(), HashSet::new());
        self.rows.clone().scan(&descriptors(), ALL, |id, chunk| {
            let pack = chunk.location.at.pack;
            let size = match sizes.entry(pack) {
                Occupied(known) => *known.get(),
                Vacant(unknown) => *unknown.insert(self.store.packs.size(pack)?),
            };
            let is_lost =
                chunk.count > 0 && size.is_none_or(|size| size < chunk.location.end().offset);
            if is_lost && reported.insert(pack) {
                self.report.add_problem(format!(
                    "{pack} is {}",
                    if size.is_some() {
                        "cut short"
                    } else {
                        "missing"
                    }
                ));
            }
            if is_lost
                || (chunk.kind == Kind::Delta
                    && chunk.uses.iter().any(|base| damaged.contains(base)))
            {
                damaged.insert(ChunkId(id));
            }
            Ok(true)
        })
    }

    /// The paths in one tree of the files that use any of the chunks.
    fn files_using(&self, rows: &dyn Rows, chunks: &HashSet<ChunkId>) -> Result<BTreeSet<Vec<u8>>> {
        let scan = |part, visit: &mut dyn FnMut(Ino, &[u8]) -> Result<()>| {
            rows.scan_all(&Key::<()>::new(Table::Tree), |key, value| {
                self.progress.advance(0)?;
                let row = Ino::parse_key(key).filter(|row| row.1 == part);
                row.map_or(Ok(()), |(ino, ..)| visit(ino, value))
                    .map(|()| true)
            })
        };
        let (mut hit, mut paths, mut directories) =
            (HashSet::new(), BTreeSet::new(), HashMap::new());
        scan(Part::Extents, &mut |ino, value| {
            let extents = decode::<Segment>(value).and_then(|row| row.extents(rows, 0));
            let is_hit = extents
                .iter()
                .flatten()
                .any(|it| chunks.contains(&it.source.chunk));
            hit.extend(is_hit.then_some(ino));
            Ok(())
        })?;
        if !hit.is_empty() {
            scan(Part::Entries, &mut |directory, value| {
                if let Some(entry) = decode::<Entry>(value)
                    .ok()
                    .filter(|it| hit.contains(&it.ino))
                {
                    paths.insert(path_in(rows, directory, &entry.name, &mut directories)?);
                }
                Ok(())
            })?;
        }
        Ok(paths)
    }
}

/// The path from the root. `known` remembers directories' names. One that has none shows as `#N`.
pub(super) fn path_in(
    rows: &dyn Rows,
    mut directory: Ino,
    name: &[u8],
    known: &mut HashMap<Ino, Vec<u8>>,
) -> Result<Vec<u8>> {
    let (mut parts, mut walked) = (vec![name.to_vec()], HashSet::new());
    while directory != Ino::ROOT && walked.insert(directory) {
        let inode = rows.get(&directory.inode()).ok().flatten();
        let parent = inode.map_or(Ino::ROOT, |inode| inode.parent);
        if !known.contains_key(&directory) {
            rows.scan_all(&directory::entries(parent), |_, entry| {
                let entry = decode::<Entry>(entry).ok().filter(Entry::is_dir);
                known.extend(entry.map(|entry| (entry.ino, entry.name)));
                Ok(true)
            })?;
        }
        parts.push(
            known
                .entry(directory)
                .or_insert_with(|| format!("#{directory}").into())
                .clone(),
        );
        directory = parent;
    }
    parts.reverse();
    Ok(parts.join(&b'/'))
}
