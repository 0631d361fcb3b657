//! A destination that is sent what no sound store would send.

use std::io::{self, Read};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::thread;

use dedupfs::base::progress::Unwatched;
use dedupfs::fs::directory::{self, Entry};
use dedupfs::fs::{Fs, Ino, snapshot};
use dedupfs::meta::{ALL, Key, RowsExt, Table};
use dedupfs::store::Effort;
use dedupfs::transfer::message::{Message, Role};
use dedupfs::transfer::wire::Link;
use dedupfs::transfer::{self, Error};
use fastrand::Rng;

use crate::faults::parsers::{hold_for_mutations, mutated};
use crate::faults::properties;
use crate::faults::simulated::*;

fn stream_of(messages: &[Message]) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut link = Link::new(io::empty(), &mut bytes);
    messages
        .iter()
        .for_each(|message| link.send(message).unwrap());
    drop(link);
    bytes
}

fn receiving() -> Role {
    Role::Receive {
        settings: settings(),
        heals: false,
    }
}

fn open(role: Role) -> Message {
    Message::Open {
        path: Default::default(),
        role,
    }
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
    let end = |fs: &Fs, role: Role, stream: &UnixStream| {
        let mut heard = Ungreeted(stream, Vec::new());
        let result = transfer::serve(fs, stream_of(&[open(role)]).chain(&mut heard), stream);
        let _ = stream.shutdown(Shutdown::Both);
        let mut link = Link::new(&heard.1[..], io::sink());
        result.map(|()| std::iter::from_fn(|| link.receive().ok()).collect())
    };
    let (near, far) = UnixStream::pair().unwrap();
    thread::scope(|scope| {
        scope.spawn(|| end(source, Role::Send { names: Vec::new() }, &far));
        end(destination, receiving(), &near)
    })
}

fn empty_store() -> std::sync::Arc<Fs> {
    let disk = SimulatedDisk::default();
    disk.format(settings()).unwrap();
    disk.mount().unwrap()
}

/// Whether it has the snapshot. If so that restores into a sound tree, and otherwise all goes.
fn has_taken(destination: &Fs) -> bool {
    ensure_clean(destination).unwrap();
    let taken = snapshot::all(&destination.store.meta.read()).unwrap().pop();
    if let Some((_, snapshot)) = &taken {
        destination
            .restore_snapshot(&snapshot.name, &Unwatched)
            .unwrap();
    }
    destination.collect(Effort::Thorough, &Unwatched).unwrap();
    ensure_clean(destination).unwrap();
    tree_of(destination).unwrap();
    assert!(taken.is_some() || destination.stats().unwrap().chunks == 0);
    taken.is_some()
}

fn sound_stream() -> (Vec<Message>, Tree) {
    let (disk, tree) = filled();
    let source = disk.mount().unwrap();
    source.create_snapshot(b"s", &Unwatched).unwrap();
    let told = transfer(&source, &empty_store()).unwrap();
    ([vec![open(receiving())], told].concat(), tree)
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

/// The source's own code makes digests that fit, so only the destination's checks are in the way.
#[test]
fn a_tree_with_spoilt_rows_is_refused_or_sound() {
    let (image, mut rng, mut verdicts) = (filled().0.image(), Rng::with_seed(2), [0; 2]);
    for _ in 0..600 {
        let (source, tree) = (
            SimulatedDisk::holding(image.clone()).mount().unwrap(),
            Key::<()>::new(Table::Tree),
        );
        let mut rows = Vec::new();
        let note = |key: &[u8], value: &[u8]| {
            rows.push([key.to_vec(), value.to_vec()]);
            Ok(true)
        };
        source.store.meta.read().scan_all(&tree, note).unwrap();
        let [mut key, mut value] = rng.choice(&rows).unwrap().clone();
        let spoilt = if rng.u8(..4) == 0 {
            &mut key
        } else {
            &mut value
        };
        let at = rng.usize(..spoilt.len());
        spoilt[at] ^= 1 << rng.u8(..8);
        let value = (rng.u8(..10) > 0).then_some(&value[..]);
        let written = source.store.meta.write(|txn| {
            txn.set_raw(tree.with(&key).raw(), value);
            anyhow::Ok(())
        });
        written.unwrap();
        if source.create_snapshot(b"s", &Unwatched).is_ok() {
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
        let spoilt = source.store.meta.write(|txn| {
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
        source.create_snapshot(b"s", &Unwatched).unwrap();
        let destination = empty_store();
        assert!(
            matches!(transfer(&source, &destination), Err(Error::Malformed(what)) if what.contains("name"))
        );
        assert!(!has_taken(&destination));
    }
}

#[test]
fn a_message_past_the_limit_is_refused_unread() {
    let mut start = stream_of(&[open(receiving())]);
    start.extend(u32::MAX.to_le_bytes());
    let result = transfer::serve(&empty_store(), start.chain(io::repeat(0)), io::sink());
    assert!(matches!(
        result,
        Err(Error::Malformed("a message that is too long"))
    ));
}
