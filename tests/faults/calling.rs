//! A client that misbehaves, against a server of its own. It is refused, and harms nobody else.

use std::io::{self, Read};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::thread;

use dedupfs::base::ChunkId;
use dedupfs::base::fingerprint::Fingerprint;
use dedupfs::base::progress::NoProgress;
use dedupfs::fs::directory::{self, Entry, Name};
use dedupfs::fs::extents::{self, Extent, Segment, segments_of};
use dedupfs::fs::snapshot::access::Access;
use dedupfs::fs::snapshot::{self, leaf};
use dedupfs::fs::{Fs, Ino, Inode};
use dedupfs::ingest::{Piece, Source};
use dedupfs::meta::{Key, RawKey, RowsExt, encode};
use dedupfs::repository::{Made, Opened, Origin, Outset, Plan};
use dedupfs::store::descriptor::descriptors;
use dedupfs::store::image::{Content, Edit};
use dedupfs::store::job::Effort;
use dedupfs::transfer;
use dedupfs::transfer::calls::Call;
use dedupfs::transfer::calls::frame::Frame;
use dedupfs::transfer::message::{Message, Opening, Role};
use dedupfs::transfer::wire::Link;
use dedupfs::volume::Volume;
use fastrand::Rng;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_bytes::{ByteBuf, Bytes};

use crate::faults::parsers::mutated;
use crate::faults::simulated::*;
use crate::support::noise;

const FILE: Ino = Ino(2);
const OWN: &[u8] = b"the client's own bytes";

/// A store whose snapshot `victim@1` has a file of one chunk, and that chunk's id and fingerprint.
fn server() -> (Volume, ChunkId, Fingerprint) {
    let disk = SimulatedDisk::default();
    disk.format(settings()).unwrap();
    let fs = disk.mount().unwrap();
    let ino = put(&fs, "secret", &noise(1, 300));
    fs.snapshots().create(b"victim@1", &NoProgress).unwrap();
    let rows = fs.store().rows();
    let id = extents::read(&rows, ino, &(0..300)).unwrap()[0]
        .source
        .chunk;
    let fingerprint = rows
        .get(&descriptors().at(id.0))
        .unwrap()
        .unwrap()
        .fingerprint;
    drop(rows);
    remove(&fs, "secret");
    (fs, id, fingerprint)
}

/// The client's end of a connection, with a key that is confined to the series `own`.
struct Client<'a> {
    stream: &'a UnixStream,
    /// The bodies of its calls so far.
    said: Vec<Vec<u8>>,
}

fn opening(is_write_only: bool) -> Message {
    let role = Role::Backup {
        new_store: None,
        needs_encryption: false,
    };
    let access = Access {
        is_confined: true,
        series: vec![b"own".into()],
        is_write_only,
    };
    Message::Open(Opening {
        access,
        ..Opening::new(Path::new(""), role)
    })
}

fn connected<T>(fs: &Fs, is_write_only: bool, work: impl FnOnce(&mut Client) -> T) -> T {
    let (near, far) = UnixStream::pair().unwrap();
    thread::scope(|scope| {
        scope.spawn(|| {
            let _ = transfer::serve(fs, &far, &far);
            far.shutdown(Shutdown::Both)
        });
        let mut link = Link::new(&near, &near);
        link.send(&opening(is_write_only)).unwrap();
        assert_eq!(link.receive().unwrap(), Message::Done);
        let done = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            work(&mut Client {
                stream: &near,
                said: Vec::new(),
            })
        }));
        near.shutdown(Shutdown::Both).unwrap();
        done.unwrap()
    })
}

/// Bytes that are encoded as they are.
struct Raw<'a>(&'a [u8]);

impl Serialize for Raw<'_> {
    fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        use serde::ser::SerializeTuple;
        let mut bytes = to.serialize_tuple(self.0.len())?;
        self.0
            .iter()
            .try_for_each(|byte| bytes.serialize_element(byte))?;
        bytes.end()
    }
}

impl Client<'_> {
    fn call<T: DeserializeOwned>(&mut self, call: &impl Serialize) -> Result<T, String> {
        self.said.push(encode(call));
        let sent = Frame::of(0, true, call).unwrap().send(&mut self.stream);
        let answer = sent.and_then(|()| Frame::receive(&mut self.stream, 1 << 30));
        let body = answer.map_err(|_| "hung up")?.into_body(1 << 30).unwrap();
        postcard::from_bytes(&body).unwrap()
    }

    fn begin(&mut self) -> Outset {
        let plan = Plan {
            series: b"own".into(),
            is_series_chosen: true,
            name: None,
            time: None,
            is_dry_run: false,
        };
        self.call(&Call::Begin(plan)).unwrap()
    }

    fn store(&mut self, bytes: &[u8]) -> ChunkId {
        let pieces: Vec<Piece> = self
            .call(&Call::Store(
                vec![(Bytes::new(bytes), None)],
                Origin::LargeFile,
            ))
            .unwrap();
        pieces[0].source.unwrap().chunk
    }

    fn finish(&mut self, edits: Vec<Edit>) -> Result<Made, String> {
        self.call::<()>(&Call::Edit(edits))?;
        self.call(&Call::Finish)
    }

    fn back_up(&mut self) -> Made {
        let (salt, chunk) = (self.begin().salt, self.store(OWN));
        self.finish(one_file(salt, b"file", chunk, OWN.len()))
            .unwrap()
    }
}

fn row<V: Serialize>(key: &Key<V>, value: &V) -> Edit {
    Edit {
        key: RawKey::from_slice(&key.raw()[1..]),
        content: Content::Row(encode(value).into()),
    }
}

fn directory_rows(salt: [u8; 16], ino: Ino, parent: Ino, entry: Entry) -> Vec<Edit> {
    let links = 2 + u32::from(entry.is_dir());
    let inode = Inode {
        size: 1,
        links,
        parent,
        ..Inode::new(libc::S_IFDIR | 0o700, 0, 0)
    };
    let slot = Name::new(&salt, ino, &entry.name).map_or(0, |it| it.slots.start);
    vec![
        row(&ino.inode(), &inode),
        row(&directory::entries(ino).at(slot), &entry),
    ]
}

/// A tree whose one file has the first `len` bytes of a chunk.
fn one_file(salt: [u8; 16], name: &[u8], chunk: ChunkId, len: usize) -> Vec<Edit> {
    let len = len as u64;
    let mut rows = directory_rows(
        salt,
        Ino::ROOT,
        Ino::ROOT,
        Entry::new(name, FILE, libc::S_IFREG),
    );
    let inode = Inode {
        size: len,
        mapped: len,
        links: 1,
        ..Inode::new(libc::S_IFREG | 0o600, 0, 0)
    };
    let extent = Extent {
        offset: 0,
        len,
        source: Source { chunk, skip: 0 },
    };
    rows.extend([
        row(&FILE.inode(), &inode),
        row(&segments_of(FILE).at(0), &Segment::pack(&[extent])),
    ]);
    rows
}

fn assert_unharmed(fs: &Volume) {
    fs.collect(Effort::Thorough, &NoProgress).unwrap();
    ensure_clean(fs).unwrap();
    let secret = Node::File(noise(1, 300).into());
    let tree = tree_of(fs).unwrap();
    let holders: Vec<_> = tree
        .iter()
        .filter(|(_, node)| **node == secret)
        .map(|(path, _)| path)
        .collect();
    assert_eq!(holders, [".snapshots/victim@1/secret"]);
    let names = snapshot::all(&fs.store().rows())
        .unwrap()
        .into_iter()
        .map(|(_, it)| it.name);
    assert!(
        names
            .into_iter()
            .all(|name| name == b"victim@1" || name.starts_with(b"own@"))
    );
}

#[test]
fn another_series_chunk_cannot_be_found_read_or_claimed() {
    let (fs, id, fingerprint) = server();
    connected(&fs, false, |client| {
        client.back_up();
        client.begin();
        let own = settings().hash.of(OWN);
        let found: Vec<Option<ChunkId>> = client
            .call(&Call::Find(vec![
                (fingerprint, 300),
                (own, OWN.len() as u32),
                (own, 1),
            ]))
            .unwrap();
        assert!(matches!(found[..], [None, Some(_), None]));
        // Not even its id tells that the store had it.
        assert!(client.store(&noise(1, 300)).0 > 1 << 40);
    });
    type Claim<'a> = &'a dyn Fn(&mut Client) -> Result<(), String>;
    let claims: [Claim; 3] = [
        &|client| {
            client
                .call::<Vec<Option<ByteBuf>>>(&Call::Read(vec![id]))
                .map(drop)
        },
        &|client| {
            client
                .call::<Vec<Piece>>(&Call::Store(
                    vec![(Bytes::new(OWN), Some(id))],
                    Origin::LargeFile,
                ))
                .map(drop)
        },
        &|client| client.finish(one_file([0; 16], b"file", id, 300)).map(drop),
    ];
    for claim in claims {
        connected(&fs, false, |client| {
            client.begin();
            assert!(claim(client).unwrap_err().contains("has not named"));
            assert_eq!(claim(client).unwrap_err(), "hung up");
        });
    }
    assert_unharmed(&fs);
}

#[test]
fn pages_show_no_other_snapshots_name_and_a_key_that_only_writes_gets_no_chunk() {
    let (fs, ..) = server();
    fs.snapshots()
        .create(b"own@of-the-mount", &NoProgress)
        .unwrap();
    connected(&fs, false, |client| {
        let opened: Opened = client.call(&Call::Open(Bytes::new(b"own@latest"))).unwrap();
        let pages: Vec<Option<ByteBuf>> = client
            .call(&Call::Read(
                opened.leaves.iter().map(|it| it.page).collect(),
            ))
            .unwrap();
        assert!(
            pages
                .iter()
                .all(|page| memchr::memmem::find(page.as_ref().unwrap(), b"victim").is_none())
        );
    });
    connected(&fs, true, |client| {
        client.back_up();
        let leaf = client.begin().previous.unwrap().leaves[0].page;
        let pages: Vec<Option<ByteBuf>> = client.call(&Call::Read(vec![leaf])).unwrap();
        let chunks = leaf::references(pages[0].as_ref().unwrap()).unwrap();
        assert!(
            client
                .call::<Vec<Option<ByteBuf>>>(&Call::Read(chunks))
                .unwrap_err()
                .contains("may only add")
        );
    });
}

#[test]
fn trees_that_break_the_rules_make_no_snapshot() {
    let (fs, ..) = server();
    let trees: [&dyn Fn([u8; 16], ChunkId) -> Vec<Edit>; 8] = [
        &|salt, chunk| one_file(salt, b"file", chunk, OWN.len() + 1),
        &|salt, chunk| one_file(salt, b"..", chunk, 1),
        &|salt, chunk| one_file(salt, b"../outside", chunk, 1),
        &|salt, chunk| {
            one_file(salt, b"file", chunk, 1)
                .into_iter()
                .rev()
                .collect()
        },
        &|salt, chunk| one_file(salt, b"file", chunk, 1)[..2].to_vec(),
        &|salt, _| {
            directory_rows(
                salt,
                Ino::ROOT,
                Ino::ROOT,
                Entry::new(b"loop", Ino::ROOT, libc::S_IFDIR),
            )
        },
        &|salt, _| {
            let down = || Entry::new(b"loop", FILE, libc::S_IFDIR);
            [
                directory_rows(salt, Ino::ROOT, Ino::ROOT, down()),
                directory_rows(salt, FILE, Ino::ROOT, down()),
            ]
            .concat()
        },
        &|salt, chunk| {
            [
                vec![row(&snapshot::last_number(), &0)],
                one_file(salt, b"file", chunk, 1),
            ]
            .concat()
        },
    ];
    for (number, tree) in trees.into_iter().enumerate() {
        connected(&fs, false, |client| {
            let (salt, chunk) = (client.begin().salt, client.store(OWN));
            assert!(client.finish(tree(salt, chunk)).is_err(), "tree {number}");
        });
    }
    assert_eq!(snapshot::all(&fs.store().rows()).unwrap().len(), 1);
    assert_unharmed(&fs);
}

#[test]
fn huge_counts_and_endless_streams_are_refused_at_once() {
    let (fs, ..) = server();
    for variant in 0..8_u32 {
        connected(&fs, false, |client| {
            let call = [encode(&(variant, 4_000_000_usize)), vec![0; 8_000_000]].concat();
            assert!(
                client
                    .call::<()>(&Raw(&call))
                    .unwrap_err()
                    .contains("too long")
            );
        });
    }
    connected(&fs, false, |client| {
        let bomb = vec![0; 50 << 20];
        assert!(
            client
                .call::<()>(&Bytes::new(&bomb))
                .unwrap_err()
                .contains("too long")
        );
    });
    for byte in [0, 1, 0xff] {
        let mut start = Vec::new();
        Link::new(io::empty(), &mut start)
            .send(&opening(false))
            .unwrap();
        transfer::serve(&fs, (&start[..]).chain(io::repeat(byte)), io::sink()).unwrap();
    }
    assert_unharmed(&fs);
}

#[test]
fn garbled_calls_harm_nobody() {
    let ((fs, ..), mut rng) = (server(), Rng::with_seed(1));
    let mut refusals = 0;
    for _ in 0..crate::support::number_from("DEDUPFS_CALLS", 600) {
        connected(&fs, false, |client| {
            let (outset, chunk) = (client.begin(), client.store(OWN));
            let calls = [
                Call::Snapshots(vec![b"own".into()]),
                Call::Open(Bytes::new(b"own@latest")),
                Call::Read(vec![chunk]),
                Call::Locate(vec![chunk]),
                Call::Find(vec![(settings().hash.of(OWN), 22)]),
            ];
            let mut sound = [client.said.clone(), calls.iter().map(encode).collect()].concat();
            if rng.bool() {
                sound = vec![encode(&Call::Edit(one_file(
                    outset.salt,
                    b"file",
                    chunk,
                    OWN.len(),
                )))];
            }
            for call in [mutated(&sound, &mut rng), encode(&Call::Finish)] {
                let failure = client.call::<()>(&Raw(&call)).err().unwrap_or_default();
                assert!(!failure.contains("bug"), "{failure}: {call:?}");
                refusals += usize::from(!failure.is_empty());
            }
        });
    }
    assert!(refusals > 100 && snapshot::all(&fs.store().rows()).unwrap().len() > 1);
    assert_unharmed(&fs);
}
