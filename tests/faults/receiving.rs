//! A destination that is sent what no sound store would send.

use std::io::{self, Read};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::thread;

use dedupfs::base::progress::NoProgress;
use dedupfs::fs::directory::{self, Entry};
use dedupfs::fs::extents::{SEGMENT, segments_of};
use dedupfs::fs::inode::TreeStats;
use dedupfs::fs::snapshot::references::Referencer;
use dedupfs::fs::snapshot::{self, RestoreRequest, Snapshot};
use dedupfs::fs::{Fs, Ino, Inode, SetAttr, SetXattr};
use dedupfs::meta::{ALL, Key, RowsExt, Table, Txn};
use dedupfs::store::Class;
use dedupfs::store::image::{self, Child};
use dedupfs::store::job::Effort;
use dedupfs::transfer::message::{Choice, Message, Opening, Role};
use dedupfs::transfer::wire::Link;
use dedupfs::transfer::{self, Error};
use dedupfs::volume::Volume;
use fastrand::Rng;

use crate::faults::parsers::{hold_for_mutations, mutated};
use crate::faults::properties;
use crate::faults::simulated::*;
use crate::support::noise;

fn stream_of(messages: &[Message]) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut link = Link::new(io::empty(), &mut bytes);
    messages
        .iter()
        .for_each(|message| link.send(message).unwrap());
    drop(link);
    bytes
}

pub fn receiving() -> Role {
    Role::Receive {
        new_store: None,
        needs_encryption: false,
        heals: false,
    }
}

fn opening(role: Role) -> Vec<Message> {
    vec![Message::Open(Opening::new("".as_ref(), role))]
}

/// The other end's stream without its greeting, and a copy of all that was read from it.
struct Ungreeted<'a>(&'a UnixStream, Vec<u8>);

impl Read for Ungreeted<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while !self.1.contains(&b'\n') {
            self.0.read_exact(&mut buffer[..1])?;
            self.1.push(buffer[0]);
        }
        self.0
            .read(buffer)
            .inspect(|&len| self.1.extend_from_slice(&buffer[..len]))
    }
}

/// Sends every snapshot, and returns what the destination was told. It receives in this thread.
pub fn transfer(source: &Fs, destination: &Fs) -> transfer::Result<Vec<Message>> {
    transfer_named(source, destination, &[])
}

fn transfer_named(
    source: &Fs,
    destination: &Fs,
    names: &[&[u8]],
) -> transfer::Result<Vec<Message>> {
    let names = names.iter().map(|name| name.to_vec()).collect();
    let series = Vec::new();
    transfer_chosen(source, destination, Choice { names, series })
}

pub fn transfer_chosen(
    source: &Fs,
    destination: &Fs,
    choice: Choice,
) -> transfer::Result<Vec<Message>> {
    let end = |fs: &Fs, role: Role, stream: &UnixStream| {
        let mut heard = Ungreeted(stream, Vec::new());
        let result = transfer::serve(fs, stream_of(&opening(role)).chain(&mut heard), stream);
        let _ = stream.shutdown(Shutdown::Both);
        let mut link = Link::new(&heard.1[..], io::sink());
        result.map(|()| std::iter::from_fn(|| link.receive().ok()).collect())
    };
    let (near, far) = UnixStream::pair().unwrap();
    thread::scope(|scope| {
        scope.spawn(|| end(source, Role::Send(choice), &far));
        end(destination, receiving(), &near)
    })
}

fn empty_store() -> Volume {
    let disk = SimulatedDisk::default();
    disk.format(settings()).unwrap();
    disk.mount().unwrap()
}

/// Whether it has the snapshot. If so that restores into a sound tree, and otherwise all goes.
fn has_taken(destination: &Volume) -> bool {
    ensure_clean(destination).unwrap();
    let taken = snapshot::all(&destination.store().rows()).unwrap().pop();
    if let Some((_, snapshot)) = &taken {
        destination
            .snapshots()
            .restore(&RestoreRequest::whole(&snapshot.name), &NoProgress)
            .unwrap();
    }
    destination.collect(Effort::Thorough, &NoProgress).unwrap();
    ensure_clean(destination).unwrap();
    tree_of(destination).unwrap();
    assert!(taken.is_some() || destination.stats().unwrap().chunks == 0);
    taken.is_some()
}

fn sound_stream() -> (Vec<Message>, Tree) {
    let (disk, tree) = filled();
    let source = disk.mount().unwrap();
    source.snapshots().create(b"s", &NoProgress).unwrap();
    let told = transfer(&source, &empty_store()).unwrap();
    ([opening(receiving()), told].concat(), tree)
}

#[test]
fn messages_of_any_bytes_are_refused_or_read_back() {
    let frames = sound_stream()
        .0
        .into_iter()
        .map(|it| dedupfs::meta::encode(&it));
    let frames: Vec<_> = frames.filter(|frame| frame.len() < 2000).collect();
    hold_for_mutations(&frames, properties::transfer_message);
}

#[test]
fn a_garbled_stream_gives_the_right_snapshot_or_none() {
    let ((sound, tree), mut rng, mut taken) = (sound_stream(), Rng::with_seed(1), 0);
    for _ in 0..400 {
        let mut messages = sound.clone();
        // The few messages at the front carry the structure.
        let reach = if rng.bool() { 6 } else { messages.len() };
        let at = rng.usize(1..reach);
        match rng.u8(..8) {
            0 => drop(messages.remove(at)),
            1 => messages.insert(at, rng.choice(&sound).unwrap().clone()),
            _ => {
                let frame = mutated(&[dedupfs::meta::encode(&messages[at])], &mut rng);
                let Ok(garbled) = postcard::from_bytes(&frame) else {
                    continue;
                };
                messages[at] = garbled;
            }
        }
        let destination = empty_store();
        let _ = transfer::serve(&destination, &stream_of(&messages)[..], io::sink());
        if has_taken(&destination) {
            let mut found = tree_of(&destination).unwrap();
            found.retain(|path, _| !path.starts_with(".snapshots"));
            assert!(found == tree);
            taken += 1;
        }
    }
    assert!((1..300).contains(&taken), "{taken}");
}

/// Flips a bit in a row's key or value, or deletes the row.
fn spoil_a_row(fs: &Fs, rng: &mut Rng) {
    let tree = Key::<()>::new(Table::Tree);
    let mut rows = Vec::new();
    let note = |key: &[u8], value: &[u8]| {
        rows.push([key.to_vec(), value.to_vec()]);
        Ok(true)
    };
    fs.store().rows().scan_all(&tree, note).unwrap();
    let [mut key, mut value] = rng.choice(&rows).unwrap().clone();
    let spoilt = if rng.u8(..4) == 0 {
        &mut key
    } else {
        &mut value
    };
    let at = rng.usize(..spoilt.len());
    spoilt[at] ^= 1 << rng.u8(..8);
    let value = (rng.u8(..10) > 0).then_some(&value[..]);
    change_rows(fs, |txn| txn.set_raw(tree.with(&key).raw(), value));
}

fn change_rows(fs: &Fs, change: impl Fn(&mut Txn)) {
    let written = fs.store().change(Class::Freeing, |txn| {
        change(txn);
        anyhow::Ok(())
    });
    written.unwrap();
}

/// The source's own code makes digests that fit, so only the destination's checks are in the way.
#[test]
fn a_tree_with_spoilt_rows_is_refused_or_sound() {
    let (image, mut rng, mut verdicts) = (filled().0.image(), Rng::with_seed(2), [0; 2]);
    for _ in 0..600 {
        let source = SimulatedDisk::holding(image.clone()).mount().unwrap();
        spoil_a_row(&source, &mut rng);
        if source.snapshots().create(b"s", &NoProgress).is_ok() {
            let destination = empty_store();
            let is_taken = transfer(&source, &destination).is_ok();
            assert_eq!(has_taken(&destination), is_taken);
            verdicts[usize::from(is_taken)] += 1;
        }
    }
    assert!(verdicts.iter().all(|&count| count > 100), "{verdicts:?}");
}

#[test]
fn names_that_could_lead_out_of_a_directory_and_directories_inside_themselves_are_refused() {
    let image = filled().0.image();
    let names = [&b".."[..], b".", b"", b"../x", b"a\0b", &[b'x'; 256]];
    let changes = names
        .map(|name| (Some(name), None))
        .into_iter()
        .chain([(None, Some(Ino::ROOT))]);
    for (name, ino) in changes {
        let source = SimulatedDisk::holding(image.clone()).mount().unwrap();
        let spoilt = source.store().change(Class::Freeing, |txn| {
            let entries = txn.first(&directory::entries(Ino::ROOT), ALL, 9)?;
            let (slot, old) = entries.iter().find(|(_, entry)| entry.is_dir()).unwrap();
            let new = Entry::new(
                name.unwrap_or(&old.name),
                ino.unwrap_or(old.ino),
                old.mode(),
            );
            txn.put(&directory::entries(Ino::ROOT).at(*slot), &new);
            anyhow::Ok(())
        });
        spoilt.unwrap();
        source.snapshots().create(b"s", &NoProgress).unwrap();
        let destination = empty_store();
        assert!(
            matches!(transfer(&source, &destination), Err(Error::Malformed(what)) if what.contains("name"))
        );
        assert!(!has_taken(&destination));
    }
}

/// A source and a destination that both have the snapshot `base`, which has several leaves.
struct Pair {
    source: Image,
    destination: Image,
}

impl Pair {
    fn new() -> Pair {
        let disk = filled().0;
        let source = disk.mount().unwrap();
        let sparse = put(&source, "sparse", &noise(4, 3000));
        source
            .files()
            .write(sparse, 2 * SEGMENT, b"end", 0)
            .unwrap();
        let clone = create(&source, "clone", libc::S_IFREG).unwrap();
        source
            .files()
            .copy_range((sparse, 0), (clone, 0), SEGMENT, 0)
            .unwrap();
        source.namespace().link(sparse, Ino::ROOT, b"link").unwrap();
        for number in 0..6 {
            let ino = put(&source, &format!("directory/{number}"), b"small");
            let value = Some(&[number; 9000][..]);
            source
                .namespace()
                .set_xattr(ino, b"user.large", value, SetXattr::default())
                .unwrap();
        }
        source.snapshots().create(b"base", &NoProgress).unwrap();
        let other = SimulatedDisk::default();
        other.format(settings()).unwrap();
        let destination = other.mount().unwrap();
        transfer(&source, &destination).unwrap();
        source.close().unwrap();
        destination.close().unwrap();
        Pair {
            source: disk.image(),
            destination: other.image(),
        }
    }

    fn source(&self) -> Volume {
        SimulatedDisk::holding(self.source.clone()).mount().unwrap()
    }

    fn destination(&self) -> Volume {
        SimulatedDisk::holding(self.destination.clone())
            .mount()
            .unwrap()
    }

    /// What is made of the snapshot `next`. It is the same whether the destination looks at the
    /// whole tree, or only at how it differs from `base`.
    fn verdict_on(&self, source: &Fs) -> Option<TreeStats> {
        let verdicts = [empty_store(), self.destination()].map(|destination| {
            let result = transfer_named(source, &destination, &[b"next"]);
            let taken = snapshot::find(&destination.store().rows(), b"next").unwrap();
            assert_eq!(taken.is_some(), result.is_ok());
            taken.map(|(_, snapshot)| snapshot.tree_stats)
        });
        assert_eq!(verdicts[0], verdicts[1]);
        verdicts[0]
    }
}

#[test]
fn spoilt_rows_are_judged_alike_with_and_without_an_earlier_snapshot() {
    let pair = Pair::new();
    let mut rng = Rng::with_seed(3);
    let mut verdicts = [0; 2];
    for _ in 0..300 {
        let source = pair.source();
        spoil_a_row(&source, &mut rng);
        if source.snapshots().create(b"next", &NoProgress).is_ok() {
            verdicts[usize::from(pair.verdict_on(&source).is_some())] += 1;
        }
    }
    assert!(verdicts.iter().all(|&count| count > 50), "{verdicts:?}");
}

#[test]
fn sound_changes_are_taken_with_the_right_totals() {
    let pair = Pair::new();
    let changes: [fn(&Fs) -> dedupfs::fs::Result<()>; 5] = [
        |fs| create(fs, "directory/new", libc::S_IFDIR).map(drop),
        |fs| fs.namespace().unlink(Ino::ROOT, b"link"),
        |fs| fs.namespace().unlink(Ino::ROOT, b"text"),
        |fs| {
            let size = SetAttr {
                size: Some(SEGMENT + 1),
                ..SetAttr::default()
            };
            fs.namespace()
                .set_attr(ino_of(fs, "sparse"), size)
                .map(drop)
        },
        // The segment that the two have shared goes.
        |fs| {
            fs.files().write(ino_of(fs, "sparse"), 0, b"one", 0)?;
            fs.files().write(ino_of(fs, "clone"), 0, b"two", 0)
        },
    ];
    for change in changes {
        let source = pair.source();
        change(&source).unwrap();
        let taken = source.snapshots().create(b"next", &NoProgress).unwrap();
        assert_eq!(pair.verdict_on(&source), Some(taken.tree_stats));
    }
}

fn ino_of(fs: &Fs, path: &str) -> Ino {
    fs.tree().resolve(path.as_ref()).unwrap()
}

fn change_inode(txn: &mut Txn, ino: Ino, change: impl Fn(&mut Inode)) {
    let mut inode = txn.get(&ino.inode()).unwrap().unwrap();
    change(&mut inode);
    txn.put(&ino.inode(), &inode);
}

#[test]
fn a_change_that_breaks_unchanged_rows_is_refused() {
    let pair = Pair::new();
    let changes: [fn(&mut Txn, Ino); 5] = [
        |txn, sparse| change_inode(txn, sparse, |inode| inode.size = 10),
        |txn, sparse| change_inode(txn, sparse, |inode| inode.size -= 1),
        |txn, sparse| txn.delete(&sparse.inode()),
        |txn, _| {
            let shared = txn
                .first_numbers(&segments_of(Ino::COMMON), ALL, 1)
                .unwrap()[0];
            txn.delete(&segments_of(Ino::COMMON).at(shared));
        },
        // A name for the second time, with every count made to fit.
        |txn, sparse| {
            let entries = txn.first(&directory::entries(Ino::ROOT), ALL, 99).unwrap();
            let (slot, entry) = entries
                .iter()
                .find(|(_, entry)| entry.ino == sparse)
                .unwrap();
            txn.put(&directory::entries(Ino::ROOT).at(slot + 1), entry);
            change_inode(txn, sparse, |inode| inode.links += 1);
            change_inode(txn, Ino::ROOT, |inode| inode.size += 1);
        },
    ];
    for (number, change) in changes.into_iter().enumerate() {
        let source = pair.source();
        let sparse = ino_of(&source, "sparse");
        change_rows(&source, |txn| change(txn, sparse));
        source.snapshots().create(b"next", &NoProgress).unwrap();
        assert_eq!(pair.verdict_on(&source), None, "change {number}");
    }
}

/// Makes a snapshot from the leaves of `base`, with these in each branch.
fn rearrange(fs: &Fs, name: &[u8], branches: &[&[usize]]) {
    let store = fs.store();
    let (_, base) = snapshot::require(&store.rows(), b"base").unwrap();
    let branch = image::children(store.reader(), base.root).unwrap()[0].page;
    let leaves = image::children(store.reader(), branch).unwrap();
    assert_eq!(leaves.len(), 3);
    let permit = store.admit(Class::Data, 0).unwrap();
    let mut pages = store.page_writer(&permit);
    let mut children = Vec::new();
    for numbers in branches {
        let own: Vec<Child> = numbers.iter().map(|&at| leaves[at].clone()).collect();
        children.push(Child {
            start: own[0].start.clone(),
            end: own.iter().map(|leaf| leaf.end.clone()).max().unwrap(),
            page: pages.branch(&own).unwrap(),
        });
    }
    let root = pages.received_root(&children).unwrap();
    let digest = Referencer::new(store, &permit, &NoProgress)
        .reference(root)
        .unwrap();
    let snapshot = Snapshot {
        name: name.to_vec(),
        root,
        digest,
        ..base
    };
    fs.snapshots().adopt(&snapshot, &NoProgress).unwrap();
}

#[test]
fn known_pages_in_another_order_or_twice_or_left_out_are_refused() {
    let pair = Pair::new();
    let orders: [(&[&[usize]], bool); 8] = [
        (&[&[0], &[1, 2]], true),
        (&[&[0], &[2], &[1]], false),
        (&[&[0], &[2, 1]], false),
        (&[&[0], &[1], &[1], &[2]], false),
        (&[&[0, 1], &[1], &[2]], false),
        (&[&[0], &[1], &[1, 2]], false),
        (&[&[0], &[2]], false),
        (&[&[0], &[1]], false),
    ];
    for (order, is_sound) in orders {
        let source = pair.source();
        let destination = empty_store();
        rearrange(&source, b"earlier", &[&[0], &[1], &[2]]);
        rearrange(&source, b"next", order);
        transfer_named(&source, &destination, &[b"earlier"]).unwrap();
        match transfer_named(&source, &destination, &[b"next"]) {
            Ok(_) => assert!(is_sound, "{order:?}"),
            Err(error) => assert!(
                !is_sound && matches!(error, Error::Malformed(_)),
                "{order:?}: {error}"
            ),
        }
    }
}

#[test]
fn a_message_past_the_limit_is_refused_unread() {
    let mut start = stream_of(&opening(receiving()));
    start.extend(u32::MAX.to_le_bytes());
    let result = transfer::serve(&empty_store(), start.chain(io::repeat(0)), io::sink());
    assert!(matches!(
        result,
        Err(Error::Malformed("a message that is too long"))
    ));
}
