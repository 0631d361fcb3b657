//! The state of a simulated disk, and what a power cut may leave of it. Copies share their pages,
//! so one can be taken at every write.

use std::collections::BTreeMap;
use std::sync::Arc;

use fastrand::Rng;

const PAGE: usize = 4096;
/// The disk writes this much all or not at all.
const SECTOR: usize = 512;

/// `None` takes no space, and reads as zeros.
type Page = Option<Arc<[u8; PAGE]>>;

#[derive(Clone, Default, Hash)]
pub struct File {
    pages: Vec<Page>,
    pub size: u64,
    /// How many of the pages take space.
    used_pages: u64,
    /// Every read of the page with the byte at this offset fails, as a direct read of Linux does.
    pub bad_sector: Option<u64>,
    /// What each page, and the size, has been since the last sync. The synced one is first.
    older_pages: BTreeMap<usize, Vec<Page>>,
    older_sizes: Vec<u64>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Entry {
    Directory,
    File(usize),
}

/// Names in one directory that change together or not at all.
type Renaming = Vec<(String, Option<Entry>)>;

#[derive(Clone, Default, Hash)]
pub struct Image {
    /// Whether its store is, or is to be, sealed with the tests' one key.
    pub is_encrypted: bool,
    /// Whether a test has damaged it, after which its writes need not be whole messages.
    pub is_damaged: bool,
    /// The end of the newest index run that was removed because another covers it, or zero.
    pub merged_below: u64,
    pub files: Vec<Arc<File>>,
    pub names: BTreeMap<String, Entry>,
    synced_names: BTreeMap<String, Entry>,
    unsynced_names: Vec<Renaming>,
}

/// The pages that a range touches: each one's number, and the range's part in it.
fn parts(offset: u64, len: usize) -> impl Iterator<Item = (usize, std::ops::Range<usize>)> {
    let (start, end) = (offset as usize, offset as usize + len);
    (start / PAGE..end.div_ceil(PAGE)).map(move |page| {
        (
            page,
            start.saturating_sub(page * PAGE)..PAGE.min(end - page * PAGE),
        )
    })
}

fn bytes_of(page: &Page) -> &[u8; PAGE] {
    page.as_deref().unwrap_or(&[0; PAGE])
}

impl File {
    fn page(&self, number: usize) -> &Page {
        self.pages.get(number).unwrap_or(&None)
    }

    fn set_page(&mut self, number: usize, page: Page) {
        self.pages.resize(self.pages.len().max(number + 1), None);
        self.used_pages += u64::from(page.is_some());
        let old = std::mem::replace(&mut self.pages[number], page);
        self.used_pages -= u64::from(old.is_some());
        self.older_pages.entry(number).or_default().push(old);
    }

    pub fn is_unreadable(&self, offset: u64, len: usize) -> bool {
        (self.bad_sector)
            .is_some_and(|bad| parts(offset, len).any(|(page, _)| page == bad as usize / PAGE))
    }

    pub fn read(&self, mut buffer: &mut [u8], offset: u64) {
        for (number, part) in parts(offset, buffer.len()) {
            let front = buffer.split_off_mut(..part.len()).unwrap();
            front.copy_from_slice(&bytes_of(self.page(number))[part]);
        }
    }

    pub fn write(&mut self, mut bytes: &[u8], offset: u64) {
        for (number, part) in parts(offset, bytes.len()) {
            let mut page = *bytes_of(self.page(number));
            page[part.clone()].copy_from_slice(bytes.split_off(..part.len()).unwrap());
            self.set_page(number, Some(page.into()));
            self.resize(self.size.max((number * PAGE + part.end) as u64));
        }
    }

    /// How much of a write fits in the pages that the file has already.
    pub fn space_at(&self, offset: u64, len: usize) -> usize {
        let fitting = parts(offset, len).take_while(|(number, _)| self.page(*number).is_some());
        fitting.map(|(_, part)| part.len()).sum()
    }

    pub fn resize(&mut self, size: u64) {
        if size < self.size {
            self.clear_from(size);
            self.bad_sector.take_if(|bad| *bad >= size);
        }
        if size != self.size {
            self.older_sizes
                .push(std::mem::replace(&mut self.size, size));
        }
    }

    fn clear_from(&mut self, size: u64) {
        let (first, kept) = (size as usize / PAGE, size as usize % PAGE);
        for number in first..self.pages.len() {
            if let Some(mut page) = self.page(number).as_deref().copied() {
                page[kept..].fill(0);
                self.set_page(number, (number == first && kept > 0).then(|| page.into()));
            }
        }
    }

    pub fn sync(&mut self) {
        self.older_pages.clear();
        self.older_sizes.clear();
    }

    /// Each page, and the size, falls back to some state since the last sync with this chance.
    pub fn lose(&mut self, chance: f32, rng: &mut Rng) {
        for (number, older) in std::mem::take(&mut self.older_pages) {
            if rng.f32() < chance {
                let old = &older[if rng.bool() {
                    0
                } else {
                    rng.usize(..older.len())
                }];
                let is_torn = chance < 1.0 && rng.u8(..4) == 0;
                self.pages[number] = if is_torn {
                    torn(old, &self.pages[number], rng)
                } else {
                    old.clone()
                };
            }
        }
        if !self.older_sizes.is_empty() && rng.f32() < chance {
            self.size = self.older_sizes[rng.usize(..self.older_sizes.len()) * rng.usize(..2)];
        }
        self.used_pages = self.pages.iter().flatten().count() as u64;
        self.clear_from(self.size);
        self.sync();
    }
}

fn torn(old: &Page, new: &Page, rng: &mut Rng) -> Page {
    let mut page = *bytes_of(old);
    for (sector, new) in page.chunks_mut(SECTOR).zip(bytes_of(new).chunks(SECTOR)) {
        if rng.bool() {
            sector.copy_from_slice(new);
        }
    }
    Some(page.into())
}

pub fn directory_of(name: &str) -> &str {
    name.rsplit_once('/').map_or("", |(directory, _)| directory)
}

pub fn ids_of_run(name: &str) -> Option<(u64, u64)> {
    let (start, end) = name.strip_prefix("index/")?.split_once('-')?;
    Some((start.parse().ok()?, end.parse().ok()?))
}

fn apply(names: &mut BTreeMap<String, Entry>, renaming: Renaming) {
    for (name, entry) in renaming {
        match entry {
            Some(entry) => names.insert(name, entry),
            None => names.remove(&name),
        };
    }
}

impl Image {
    pub fn file(&mut self, number: usize) -> &mut File {
        Arc::make_mut(&mut self.files[number])
    }

    /// The space that the files with a name take.
    pub fn used(&self) -> u64 {
        let pages = self.names.values().map(|entry| match entry {
            Entry::File(number) => self.files[*number].used_pages,
            Entry::Directory => 0,
        });
        pages.sum::<u64>() * PAGE as u64
    }

    pub fn rename(&mut self, changes: &[(&str, Option<Entry>)]) {
        let renaming: Renaming = changes
            .iter()
            .map(|&(name, to)| (name.into(), to))
            .collect();
        apply(&mut self.names, renaming.clone());
        self.unsynced_names.push(renaming);
    }

    /// The id at which the last of the index's runs ends.
    pub fn indexed_below(&self) -> u64 {
        self.names
            .keys()
            .filter_map(|name| Some(ids_of_run(name)?.1))
            .max()
            .unwrap_or(0)
    }

    pub fn remove(&mut self, name: &str) {
        self.rename(&[(name, None)]);
        if let Some((start, end)) = ids_of_run(name) {
            let mut others = self.names.keys().filter_map(|name| ids_of_run(name));
            let is_covered = others.any(|other| other.0 <= start && end <= other.1);
            self.merged_below = if is_covered {
                self.merged_below.max(end)
            } else {
                0
            };
        }
    }

    pub fn sync_dir(&mut self, directory: &str) {
        for renaming in self
            .unsynced_names
            .extract_if(.., |it| directory_of(&it[0].0) == directory)
        {
            apply(&mut self.synced_names, renaming);
        }
    }

    fn number_of(&self, name: &str) -> usize {
        let Entry::File(number) = self.names[name] else {
            panic!("{name} is a directory")
        };
        number
    }

    /// Whether no power cut can change the file's bytes.
    pub fn is_synced(&self, name: &str) -> bool {
        let Entry::File(number) = self.names[name] else {
            return true;
        };
        self.files[number].older_pages.is_empty() && self.files[number].older_sizes.is_empty()
    }

    pub fn bytes_of(&self, name: &str) -> Vec<u8> {
        let file = &self.files[self.number_of(name)];
        let mut bytes = vec![0; file.size as usize];
        file.read(&mut bytes, 0);
        bytes
    }

    pub fn flip(&mut self, name: &str, offset: u64, bits: u8) {
        let (file, mut byte) = (self.file(self.number_of(name)), [0]);
        file.read(&mut byte, offset);
        file.write(&[byte[0] ^ bits], offset);
    }

    /// Overwrites bytes as damage would: for good, and never past the file's end.
    pub fn overwrite(&mut self, name: &str, offset: u64, bytes: &[u8]) {
        self.is_damaged = true;
        let file = self.file(self.number_of(name));
        let len = bytes.len().min((file.size - offset) as usize);
        file.write(&bytes[..len], offset);
        file.sync();
    }

    /// Gives a file other bytes as damage would.
    pub fn replace(&mut self, name: &str, bytes: &[u8]) {
        self.is_damaged = true;
        let file = self.file(self.number_of(name));
        *file = File::default();
        file.write(bytes, 0);
        file.sync();
    }

    pub fn set_bad_sector(&mut self, name: &str, offset: Option<u64>) {
        self.file(self.number_of(name)).bad_sector = offset;
    }

    /// Removes a file as damage would: for good, and with nothing else made durable.
    pub fn destroy(&mut self, name: &str) {
        self.sync_dir(directory_of(name));
        self.names.remove(name);
        self.synced_names.remove(name);
    }

    pub fn after_power_cut(&self, rng: &mut Rng) -> Image {
        let chance = rng.choice([0.1, 0.3, 0.5, 0.8, 1.0]).unwrap();
        let mut names = self.synced_names.clone();
        for renaming in self.unsynced_names.iter().filter(|_| rng.f32() >= chance) {
            apply(&mut names, renaming.clone());
        }
        let mut after = Image {
            is_encrypted: self.is_encrypted,
            is_damaged: self.is_damaged,
            ..Image::default()
        };
        for (name, mut entry) in names {
            if let Entry::File(number) = &mut entry {
                let mut file = self.files[*number].clone();
                if !file.older_pages.is_empty() || !file.older_sizes.is_empty() {
                    Arc::make_mut(&mut file).lose(chance, rng);
                }
                *number = after.files.len();
                after.files.push(file);
            }
            if directory_of(&name).is_empty() || after.names.contains_key(directory_of(&name)) {
                after.names.insert(name, entry);
            }
        }
        Image {
            synced_names: after.names.clone(),
            ..after
        }
    }
}
