//! From the chunks that cannot be read to the names of the files that need them.

use std::collections::hash_map::Entry::{Occupied, Vacant};
use std::collections::{BTreeSet, HashMap, HashSet};

use super::{Checker, data};
use crate::fs::extents::Row;
use crate::fs::folder::{self, Entry};
use crate::fs::inode::Part;
use crate::fs::{self, Ino};
use crate::index::ChunkId;
use crate::store::descriptor::descriptors;
use crate::store::meta::{ALL, RowsExt, decode};
use crate::store::{Kind, Result};
use crate::text::printable_bytes;

impl Checker<'_> {
    pub(super) fn name_damaged_files(
        &mut self,
        mut damaged: HashSet<ChunkId>,
        suspects: &[ChunkId],
    ) -> fs::Result<()> {
        // A suspect may have been healed or deleted since it was read.
        for (id, why) in data::damage_among(self.store, suspects)? {
            if self.rows.get(&descriptors().at(id.0))?.is_some_and(|chunk| chunk.count > 0) {
                self.report.add_problem(format!("chunk {id} is damaged: {why}"));
                damaged.insert(id);
            }
        }
        self.add_lost_and_dependent(&mut damaged)?;
        if damaged.is_empty() {
            return Ok(());
        }
        if self.second_copy_pages()?.iter().any(|page| damaged.contains(page)) {
            self.report.add_problem("the second copy of the metadata is damaged".into());
        }
        let mut hit = HashSet::new();
        self.scan_tree("finding damaged files", |checker, row| {
            if let (Part::Extents, Ok(stored)) = (row.part, decode::<Row>(row.value)) {
                let extents = stored.extents(&checker.rows, 0).unwrap_or_default();
                hit.extend(
                    extents
                        .iter()
                        .any(|extent| damaged.contains(&extent.source.chunk))
                        .then_some(row.ino),
                );
            }
            Ok(())
        })?;
        let (mut paths, mut folders) = (BTreeSet::new(), HashMap::new());
        self.scan_tree("naming damaged files", |checker, row| {
            if let (Part::Entries, Ok(entry)) = (row.part, decode::<Entry>(row.value))
                && hit.contains(&entry.ino)
            {
                paths.insert(checker.path_in(row.ino, &entry.name, &mut folders)?);
            }
            Ok(())
        })?;
        self.report.clean &= paths.is_empty();
        self.report.damaged_files = paths.iter().map(|path| printable_bytes(path)).collect();
        Ok(())
    }

    /// Adds the chunks whose packs are missing or short, and the differences against damaged
    /// chunks. A base is always older than its differences, so one pass finds them all.
    fn add_lost_and_dependent(&mut self, damaged: &mut HashSet<ChunkId>) -> Result<()> {
        let (mut sizes, mut reported) = (HashMap::new(), HashSet::new());
        self.rows.clone().scan(&descriptors(), ALL, |id, chunk| {
            let pack = chunk.place.at.pack;
            let size = match sizes.entry(pack) {
                Occupied(known) => *known.get(),
                Vacant(unknown) => *unknown.insert(self.store.packs.size(pack)?),
            };
            let is_lost =
                chunk.count > 0 && size.is_none_or(|size| size < chunk.place.end().offset);
            if is_lost && reported.insert(pack) {
                self.report.add_problem(format!(
                    "{pack} is {}",
                    if size.is_some() { "cut short" } else { "missing" }
                ));
            }
            if is_lost
                || (chunk.kind == Kind::Difference
                    && chunk.uses.iter().any(|base| damaged.contains(base)))
            {
                damaged.insert(ChunkId(id));
            }
            Ok(true)
        })
    }

    /// The path from the root. `known` remembers folders' names. One that has none shows as `#N`.
    pub(super) fn path_in(
        &self,
        mut folder: Ino,
        name: &[u8],
        known: &mut HashMap<Ino, Vec<u8>>,
    ) -> Result<Vec<u8>> {
        let (mut parts, mut walked) = (vec![name.to_vec()], HashSet::new());
        while folder != Ino::ROOT && walked.insert(folder) {
            let parent = self
                .rows
                .get(&folder.inode())
                .ok()
                .flatten()
                .map_or(Ino::ROOT, |inode| inode.parent);
            if !known.contains_key(&folder) {
                self.rows.scan_all(&folder::entries(parent), |_, entry| {
                    known.extend(
                        decode::<Entry>(entry)
                            .ok()
                            .filter(Entry::is_folder)
                            .map(|entry| (entry.ino, entry.name)),
                    );
                    Ok(true)
                })?;
            }
            parts.push(known.entry(folder).or_insert_with(|| format!("#{folder}").into()).clone());
            folder = parent;
        }
        parts.reverse();
        Ok(parts.join(&b'/'))
    }
}
