//! Power cuts and kills under all of `fsck --repair --data`: the repair of the structure, the new
//! parity, the pass over the data, and the second repair for what that pass could not read.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use dedupfs::base::progress::NoProgress;
use dedupfs::meta::{self, ALL, RowsExt};
use dedupfs::pack::{PackId, Position, catalog, parity};
use dedupfs::store::descriptor::descriptors;
use dedupfs::store::{Options, Setting};
use dedupfs::volume::Volume;
use dedupfs::volume::fsck::{self, DataPass};
use fastrand::Rng;

use super::workload::with_wrong_rows;
use crate::faults::simulated::*;
use crate::support::noise;

/// The paths of the file that has the first pack to itself.
const LOST: [&str; 2] = [".snapshots/kept/lost", "lost"];
/// Parity mends so many bytes at once, and three times that in a small pack.
const BLOCK: usize = 4096;

/// What is wrong with the database.
#[derive(Clone, Copy, Debug)]
enum Database {
    Sound,
    WrongCounts,
    MalformedRow,
    Gone,
}

/// A store with a bad byte in one pack, and one in the parity of another.
struct Damaged {
    image: Image,
    /// What must still be read from it.
    tree: Tree,
    /// What is beyond repair.
    lost_files: Vec<String>,
}

/// Writes a file that is longer than a pack, and returns a place within its last record.
fn put_across_packs(fs: &Volume, name: &str, seed: u64) -> Result<Position> {
    put(fs, name, &noise(seed, 20_000));
    fs.commit()?;
    let chunks = fs.store().rows().first(&descriptors(), ALL, usize::MAX)?;
    let (_, last) = chunks.last().context("there is no chunk")?;
    let mut place = last.location.end();
    place.offset -= 10;
    Ok(place)
}

fn spoil(image: &mut Image, name: &str, offset: u64) {
    let byte = image.bytes_of(name)[offset as usize];
    image.overwrite(name, offset, &[!byte]);
}

fn parity_file(pack: PackId) -> String {
    pack.file().replace(".pack", ".parity")
}

impl Damaged {
    fn new(database: Database, loses_a_file: bool, is_encrypted: bool) -> Result<Damaged> {
        let disk = SimulatedDisk::encrypted_if(is_encrypted);
        disk.format(settings())?;
        let fs = disk.mount()?;
        fs.configure(&[Setting::Parity(1)])?;
        put_across_packs(&fs, "lost", 3)?;
        let healable = put_across_packs(&fs, "healable", 1)?;
        let exposed = put_across_packs(&fs, "exposed", 2)?;
        fs.snapshots().create(b"kept", &NoProgress)?;
        fs.close()?;
        let mut tree = tree_of(&fs)?;
        drop(fs);

        let mut image = disk.image();
        match database {
            Database::Sound => {}
            Database::WrongCounts => image = with_wrong_rows(image, false)?,
            Database::MalformedRow => image = with_wrong_rows(image, true)?,
            Database::Gone => image.destroy(meta::FILE),
        }
        spoil(&mut image, &healable.pack.file(), healable.offset);
        spoil(&mut image, &parity_file(exposed.pack), 10);
        let mut lost_files = Vec::new();
        if loses_a_file {
            let is_pack = |name: &&String| name.ends_with(".pack");
            let first = image.names.keys().find(is_pack).context("no pack")?.clone();
            for offset in (100..image.bytes_of(&first).len()).step_by(BLOCK) {
                spoil(&mut image, &first, offset as u64);
            }
            lost_files.extend(LOST.map(String::from));
            tree.retain(|path, _| !lost_files.contains(path));
        }
        Ok(Damaged {
            image,
            tree,
            lost_files,
        })
    }

    /// Repairs the disk, cuts its power at once, and holds what is left against the promises.
    fn repair(&self, disk: &SimulatedDisk, rng: &mut Rng) -> Result<()> {
        let pass = || Some(DataPass::default());
        let report = fsck::repair(disk.shared(), options(), pass(), &NoProgress)?.report;
        ensure!(
            report.damaged_files == self.lost_files && report.clean == self.lost_files.is_empty(),
            "the repair left {report:?}"
        );
        let disk = SimulatedDisk::holding(disk.image().after_power_cut(rng));
        // A store that is open for writing would heal itself, and hide what the repair has left.
        let read_only = Options {
            writable: false,
            ..options()
        };
        let found = fsck::check(disk.shared(), read_only.clone(), pass(), &NoProgress)?.report;
        ensure!(
            found.damaged_files == self.lost_files && found.problems == report.problems,
            "the repair said {report:?}, and a check finds {found:?}"
        );

        let fs = Volume::open(disk.shared(), read_only, 0)?;
        let health = fs.health(false)?;
        ensure!(
            (health.vitals.damaged_chunks == 0) == self.lost_files.is_empty(),
            "health says {health:?}"
        );
        ensure_all_protected(&fs)?;
        self.ensure_readable(&fs)
    }

    fn ensure_readable(&self, fs: &Volume) -> Result<()> {
        let read_file = |path: &str| read(fs, fs.tree().resolve(Path::new(path))?);
        for (path, node) in &self.tree {
            if let Node::File(bytes) = node {
                ensure!(read_file(path)? == **bytes, "{path} has changed");
            }
        }
        for path in &self.lost_files {
            ensure!(
                read_file(path).is_err(),
                "{path} is read despite its damage"
            );
        }
        Ok(())
    }

    /// However the first repair is interrupted, a second must end as well as an undisturbed one.
    fn interrupt_everywhere(&self, rng: &mut Rng) -> Result<()> {
        let disk = SimulatedDisk::holding(self.image.clone());
        disk.state().cuts = Some(Vec::new());
        self.repair(&disk, rng).context("undisturbed")?;
        let cuts = disk.state().cuts.take().unwrap_or_default();
        ensure!(cuts.len() > 20, "it made only {} changes", cuts.len());
        for (number, cut) in cuts.iter().enumerate() {
            let after_power_cut = cut.image.after_power_cut(rng);
            for (how, image) in [("cut", after_power_cut), ("killed", cut.image.clone())] {
                self.repair(&SimulatedDisk::holding(image), rng)
                    .with_context(|| format!("{how} at {number} of {}", cuts.len()))?;
            }
        }
        Ok(())
    }
}

/// Each pack in use has parity, and that is whole.
fn ensure_all_protected(fs: &Volume) -> Result<()> {
    let rows = fs.store().rows();
    for pack in rows.first_numbers(&catalog::live_bytes(), ALL, usize::MAX)? {
        let entry = rows.get(&parity::rows::entries().at(pack))?;
        ensure!(entry.is_some(), "{} has no parity", PackId(pack));
    }
    ensure_sound_parity(fs)
}

/// Once with only damage that parity covers, and once with a file beyond it. One of the two stores
/// is encrypted.
fn interrupt_repairs_of(database: Database) {
    let seed = database as u64;
    for loses_a_file in [false, true] {
        fastrand::seed(seed);
        let is_encrypted = loses_a_file == seed.is_multiple_of(2);
        with_time_stopped(|| {
            Damaged::new(database, loses_a_file, is_encrypted)?
                .interrupt_everywhere(&mut Rng::with_seed(seed))
        })
        .unwrap_or_else(|error| panic!("{database:?}, losing a file: {loses_a_file}: {error:#}"));
    }
}

#[test]
fn a_repair_of_the_packs_alone_may_be_interrupted_anywhere() {
    interrupt_repairs_of(Database::Sound);
}

#[test]
fn a_repair_of_wrong_counts_may_be_interrupted_anywhere() {
    interrupt_repairs_of(Database::WrongCounts);
}

#[test]
fn a_repair_of_a_malformed_row_may_be_interrupted_anywhere() {
    interrupt_repairs_of(Database::MalformedRow);
}

#[test]
fn a_repair_without_a_database_may_be_interrupted_anywhere() {
    interrupt_repairs_of(Database::Gone);
}
