//! Mounts that read from each other's caches.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};
use std::{fs, thread};

use dedupfs::disk::LocalDisk;
use dedupfs::meta;
use dedupfs::pack::record::{self, Context, Payload, Record};
use dedupfs::pack::{PackId, Position};
use dedupfs::s3::Inventory;
use dedupfs::s3::peers::Question;
use dedupfs::s3::peers::channel::{Channel, Key};
use dedupfs::store::StoreConfig;

use crate::Site;
use crate::support::*;

const SECRET: &str = "all of the peers know this";
const SIZE: u64 = 24_000_000;

/// An address that no other test has, nor any connection's own end.
fn free_address() -> String {
    let [a, b, c, _] = getrandom::u32().unwrap().to_le_bytes();
    let listener = TcpListener::bind(format!("127.{}.{b}.{}:0", a | 1, c % 250 + 1)).unwrap();
    listener.local_addr().unwrap().to_string()
}

fn filled() -> (Site, Vec<u8>) {
    let (writer, data) = (Site::mounted(&[]), noise(1, SIZE as usize));
    fs::write(writer.path("file"), &data).unwrap();
    writer.unmount();
    (writer, data)
}

fn write_secret(site: &Site, secret: &str) {
    fs::write(site.outside("secret"), secret).unwrap();
    fs::set_permissions(site.outside("secret"), fs::Permissions::from_mode(0o600)).unwrap();
}

fn reader(writer: &Site, secret: &str, listen: Option<&str>, peers: &[String]) -> Site {
    let site = writer.elsewhere();
    write_secret(&site, secret);
    let mut flags = vec!["--read-only", "--peer-secret-file", "secret"];
    flags.extend(listen.iter().flat_map(|address| ["--peer-listen", address]));
    flags.extend(peers.iter().flat_map(|address| ["--peer", address]));
    site.mount(&flags);
    site
}

fn key_of(site: &Site) -> Key {
    let config = StoreConfig::read(&LocalDisk::peek(&site.store).unwrap()).unwrap();
    Key::new(SECRET.as_bytes(), &config.salt)
}

#[test]
fn four_readers_fetch_the_data_once_in_turn_and_all_at_once() {
    let (writer, data) = filled();
    for is_at_once in [false, true] {
        let addresses = [(); 4].map(|()| free_address());
        let saved = [
            SECRET.into(),
            format!("{SECRET}\n"),
            format!("\u{feff}{SECRET}\r\n"),
            format!(" {SECRET} "),
        ];
        let readers =
            [0, 1, 2, 3].map(|at| reader(&writer, &saved[at], Some(&addresses[at]), &addresses));
        eventually("all have met", || {
            readers.iter().all(|it| it.figure("peers") == 3)
        });
        thread::scope(|scope| {
            for reader in &readers {
                let reading = scope.spawn(|| assert_holds(&reader.path("file"), &data));
                if !is_at_once {
                    reading.join().unwrap();
                }
            }
        });
        let sum = |key| readers.iter().map(|reader| reader.figure(key)).sum::<u64>();
        assert!(
            sum("from_bucket_bytes") < SIZE * 13 / 10,
            "{}",
            sum("from_bucket_bytes")
        );
        assert!(sum("from_peers_bytes") > SIZE * 27 / 10);
    }
}

#[test]
fn a_writer_lends_what_it_wrote_and_nothing_crosses_in_the_clear() {
    let (writer, data, address) = (Site::new(), noise(1, 5_000_000), free_address());
    write_secret(&writer, SECRET);
    writer.mount(&[
        "-o",
        &format!("peer-listen={address},peer_secret_file=secret"),
    ]);
    fs::write(writer.path("file"), &data).unwrap();
    writer.await_publishing();

    let (tap, seen) = (
        TcpListener::bind("127.0.0.1:0").unwrap(),
        Arc::new(parking_lot::Mutex::new(Vec::new())),
    );
    let (tapped, record) = (tap.local_addr().unwrap().to_string(), seen.clone());
    thread::spawn(move || {
        for near in tap.incoming().flatten() {
            let Ok(far) = TcpStream::connect(&address) else {
                return;
            };
            for (from, to) in [(&near, &far), (&far, &near)] {
                let ([mut from, mut to], record) =
                    ([from, to].map(|it| it.try_clone().unwrap()), record.clone());
                thread::spawn(move || {
                    let mut buffer = vec![0; 1 << 16];
                    while let Ok(len @ 1..) = from.read(&mut buffer) {
                        record.lock().extend_from_slice(&buffer[..len]);
                        let _ = to.write_all(&buffer[..len]);
                    }
                });
            }
        }
    });
    let reader = reader(&writer, SECRET, None, &[tapped]);
    assert_holds(&reader.path("file"), &data);
    assert!(
        reader.figure("from_bucket_bytes") < 100_000 && writer.figure("to_peers_bytes") > 5_000_000
    );
    let mut telling = data
        .chunks(100_000)
        .map(|part| &part[..16])
        .chain([SECRET.as_bytes()]);
    assert!(telling.all(|bytes| memchr::memmem::find(&seen.lock(), bytes).is_none()));
}

#[test]
fn a_mount_with_another_secret_or_store_gets_nothing() {
    let ((writer, data), address) = (filled(), free_address());
    let lender = reader(&writer, SECRET, Some(&address), &[]);
    assert_holds(&lender.path("file"), &data);
    let (other, peers) = (Site::mounted(&[]), [address]);
    other.unmount();
    let strangers = [
        reader(&writer, "this is not the secret", None, &peers),
        reader(&other, SECRET, None, &peers),
    ];
    assert_holds(&strangers[0].path("file"), &data);
    assert!(strangers.iter().all(|it| it.figure("peers") == 0));
    assert_eq!(lender.figure("to_peers_bytes"), 0);

    let deadline = || Instant::now() + Duration::from_secs(60);
    let stream = TcpStream::connect(&peers[0]).unwrap();
    let (mut channel, _) = Channel::call(stream, &key_of(&writer), deadline()).unwrap();
    channel
        .send(&meta::encode(&Question::Inventory([0; 32])), deadline())
        .unwrap();
    let held: Inventory = meta::decode(&channel.receive(1000, deadline()).unwrap()).unwrap();
    let pack = *held.keys().next().unwrap();
    for (first, len, lent) in [
        (0, 100, 100),
        (u64::MAX, 1, 0),
        (0, u64::MAX, 0),
        (0, 5 << 20, 0),
        (99, 1, 0),
    ] {
        let question = Question::Blocks {
            pack,
            first,
            len,
            may_download: true,
        };
        channel.send(&meta::encode(&question), deadline()).unwrap();
        assert_eq!(channel.receive(1 << 30, deadline()).unwrap().len(), lent);
    }
}

/// A peer that knows the secret and claims nothing, so that it is asked to fetch every block.
fn false_peer(
    key: Key,
    answer: impl Fn(PackId, u64, usize) -> Option<Vec<u8>> + Send + Sync + 'static,
) -> (String, Arc<AtomicUsize>) {
    let (listener, asked) = (
        TcpListener::bind("127.0.0.1:0").unwrap(),
        Arc::new(AtomicUsize::new(0)),
    );
    let (address, count, answer) = (
        listener.local_addr().unwrap().to_string(),
        asked.clone(),
        Arc::new(answer),
    );
    thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            let (count, answer) = (count.clone(), answer.clone());
            thread::spawn(move || -> std::io::Result<()> {
                let deadline = Instant::now() + Duration::from_secs(100);
                let mut channel = Channel::answer(stream, &key, 7, deadline)?;
                loop {
                    let reply =
                        match postcard::from_bytes(&channel.receive(100, deadline)?).unwrap() {
                            Question::Inventory(_) => Some(vec![0]),
                            Question::Blocks {
                                pack, first, len, ..
                            } => {
                                count.fetch_add(1, SeqCst);
                                answer(pack, first << 20, len as usize)
                            }
                        };
                    reply.map_or(Ok(()), |reply| channel.send(&reply, deadline))?;
                }
            });
        }
    });
    (address, asked)
}

/// The pack with a byte of each record's payload changed, and its checksum made right again.
fn forged(pack: PackId, mut bytes: &[u8], salt: [u8; 16]) -> Vec<u8> {
    let mut out = Vec::new();
    while let Some(len) = bytes.first_chunk().and_then(record::length) {
        let context = &Context {
            cipher: None,
            salt,
            at: Position {
                pack,
                offset: out.len() as u64,
            },
        };
        let sound = Record::parse(bytes.split_off(..len).unwrap().to_vec(), context).unwrap();
        let mut payload = sound.payload().to_vec();
        payload.iter_mut().take(1).for_each(|byte| *byte ^= 1);
        record::write(&mut out, context, &sound.head, Payload::new(&payload));
    }
    out
}

#[test]
fn peers_that_are_dead_silent_or_wrong_are_soon_left_alone() {
    let (writer, data) = filled();
    let (key, prefix) = (key_of(&writer), writer.prefix.0.clone());
    let salt = StoreConfig::read(&LocalDisk::peek(&writer.store).unwrap())
        .unwrap()
        .salt;
    let false_peers = [
        false_peer(key, |_, _, _| None),
        false_peer(key, |_, _, len| Some(vec![1; len + 1])),
        false_peer(key, |_, _, len| Some(vec![1; len])),
        false_peer(key, move |pack, offset, len| {
            let sound = crate::bucket::server::server().get(&format!("{prefix}/{}", pack.file()));
            Some(forged(pack, &sound, salt)[offset as usize..][..len].to_vec())
        }),
    ];
    let mute = TcpListener::bind("127.0.0.1:0").unwrap();
    for (address, asked) in false_peers {
        let peers = [
            address,
            free_address(),
            mute.local_addr().unwrap().to_string(),
        ];
        let reader = reader(&writer, SECRET, None, &peers);
        assert_holds(&reader.path("file"), &data);
        assert!((1..20).contains(&asked.load(SeqCst)), "{asked:?}");
    }
}

#[test]
fn nothing_listens_unless_asked_and_wrong_flags_are_explained() {
    let site = Site::new();
    let mut mount = site.mount_in_foreground(&[]);
    let files = fs::read_dir(format!("/proc/{}/fd", mount.id()))
        .unwrap()
        .flatten();
    let files: Vec<_> = files
        .filter_map(|it| fs::read_link(it.path()).ok())
        .collect();
    let tables =
        ["tcp", "tcp6"].map(|it| fs::read_to_string(format!("/proc/net/{it}")).unwrap_or_default());
    for socket in tables
        .concat()
        .lines()
        .map(|line| line.split_whitespace().collect::<Vec<_>>())
    {
        assert!(socket[3] != "0A" || !files.contains(&format!("socket:[{}]", socket[9]).into()));
    }
    site.unmount();
    assert!(mount.wait().unwrap().success());

    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let flags = [
        "--peer-listen",
        &taken.local_addr().unwrap().to_string(),
        "--peer-secret-file",
        "secret",
    ];
    assert!(site.mount_refused(&flags).contains("no such file"));
    fs::write(
        site.outside("secret"),
        [&b"\xff\xfe"[..], &b"a\0".repeat(20)].concat(),
    )
    .unwrap();
    assert!(site.mount_refused(&flags).contains("UTF-16"));
    write_secret(&site, "short\n");
    assert!(site.mount_refused(&flags).contains("a secret must have"));
    write_secret(&site, SECRET);
    assert!(site.mount_refused(&flags).contains("choose a free port"));
    let code = |call: &[&str]| site.run(&[&["mount"], call].concat()).status.code();
    assert_eq!(code(&["store", "mnt", "--peer", "127.0.0.1:1"]), Some(2));
    assert_eq!(
        code(&[
            "store",
            "mnt",
            "--peer",
            "7400",
            "--peer-secret-file",
            "secret"
        ]),
        Some(2)
    );
    assert_eq!(code(&[&["local", "mnt"], &flags[..]].concat()), Some(2));
}
