//! SIGKILL of a real mount under load.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;
use std::{process, thread};

use crate::support::*;

const KILLS: u64 = 200;
const WRITERS: u64 = 2;
/// A writer's files take turns in this many names, so that most of them are deleted again.
const NAMES: u64 = 8;
/// The size of each write to the streamed file.
const PART: usize = 100_000;
/// How long a change that nobody syncs may stay unsaved, by the manual.
const PROMISE: Duration = Duration::from_secs(5);

/// Says which version it is, and resembles the others enough to be stored as deltas.
fn content(writer: u64, version: u64) -> Vec<u8> {
    let len = fastrand::Rng::with_seed(version).usize(1..400_000);
    let body = edited(&noise(writer + version / 5 * WRITERS, len), version, 20_000);
    [&version.to_le_bytes()[..], &body].concat()
}

/// Replaces files as an editor does, until the mount dies. `synced` is the last version that is safe.
fn keep_writing(directory: &Path, writer: u64, synced: &AtomicU64) -> io::Result<()> {
    loop {
        let version = synced.load(SeqCst) + 1;
        let mut file = File::create(directory.join("new"))?;
        file.write_all(&content(writer, version))?;
        file.sync_all()?;
        fs::rename(
            directory.join("new"),
            directory.join((version % NAMES).to_string()),
        )?;
        File::open(directory)?.sync_all()?;
        synced.store(version, SeqCst);
    }
}

fn assert_survived(directory: &Path, writer: u64, synced: u64) {
    for version in synced.saturating_sub(NAMES) + 1..=synced {
        let path = directory.join((version % NAMES).to_string());
        let found = u64::from_le_bytes(*fs::read(&path).unwrap().first_chunk().unwrap());
        assert!(
            found == version || found == synced + 1,
            "version {found} in place of {version}"
        );
        assert_holds(&path, &content(writer, found));
    }
}

/// Writes the stream to its end and cuts it back to its first part, over and over, syncing now and
/// then. `synced` is the length of the front that is safe.
fn keep_streaming(path: &Path, stream: &[u8], synced: &AtomicUsize) -> io::Result<()> {
    let file = File::options().write(true).open(path)?;
    loop {
        synced.store(PART, SeqCst);
        file.set_len(PART as u64)?;
        for (number, part) in stream.chunks(PART).enumerate().skip(1) {
            file.write_all_at(part, (number * PART) as u64)?;
            if number % 7 == 0 {
                file.sync_all()?;
                synced.store(number * PART + part.len(), SeqCst);
            }
        }
    }
}

fn assert_stream_survived(path: &Path, stream: &[u8], synced: usize) {
    let found = fs::read(path).unwrap();
    assert!(
        (synced..=stream.len()).contains(&found.len()),
        "{} bytes, with {synced} synced",
        found.len()
    );
    assert!(
        found[..synced] == stream[..synced],
        "the synced front differs"
    );
    // Past that, parts may have been stored out of order, and those that were not are holes.
    let is_written = |(found, written): (&u8, &u8)| found == written || *found == 0;
    assert!(
        found.iter().zip(stream).all(is_written),
        "it has bytes that were never written"
    );
}

/// Ends the process also when the test fails.
struct Killed(process::Child);

impl Drop for Killed {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[test]
fn no_kill_loses_a_synced_file_or_keeps_the_next_mount_out() {
    let mut site = Site::new();
    site.environment.push(("DEDUPFS_LOG".into(), "warn".into()));
    let mut rng = fastrand::Rng::with_seed(1);
    let stream = noise(99, 3_000_000);
    let stream_synced = AtomicUsize::new(PART);
    site.mount(&[]);
    fs::write(site.path("stream"), &stream[..PART]).unwrap();
    site.unmount();
    let synced = [const { AtomicU64::new(0) }; WRITERS as usize];
    let directory = |writer: u64| site.path(writer.to_string());
    for round in 0..=KILLS {
        // From the second round on, the mount point is the stale one of the killed mount.
        let mount = Killed(site.mount_in_foreground(&[]));
        for (writer, synced) in (0..).zip(&synced) {
            fs::create_dir_all(directory(writer)).unwrap();
            assert_survived(&directory(writer), writer, synced.load(SeqCst));
        }
        assert_stream_survived(&site.path("stream"), &stream, stream_synced.load(SeqCst));
        if round % 20 == 0 {
            site.assert_clean();
        }
        if round == KILLS {
            return site.unmount();
        }
        thread::scope(|scope| {
            // Moved in, so that a failure ends the writers too.
            let mount = mount;
            let before = synced[0].load(SeqCst);
            for (writer, synced) in (0..).zip(&synced) {
                scope.spawn(move || keep_writing(&directory(writer), writer, synced));
            }
            scope.spawn(|| keep_streaming(&site.path("stream"), &stream, &stream_synced));
            if round % 3 == 0 {
                scope.spawn(|| site.run(&["gc", "mnt"]));
            }
            eventually("a file is synced", || synced[0].load(SeqCst) > before);
            thread::sleep(Duration::from_millis(rng.u64(..60)));
            drop(mount);
        });
    }
}

/// Appends to a file without ever syncing, until the mount dies.
fn keep_busy(path: &Path) -> io::Result<()> {
    let mut file = File::create(path)?;
    loop {
        file.write_all(b"one more line\n")?;
        thread::sleep(Duration::from_millis(5));
    }
}

/// The mount is kept busy, since a quiet one has an easier way to keep the promise.
#[test]
fn what_nobody_syncs_survives_a_kill_five_seconds_later() {
    let site = Site::new();
    let [closed, open] = [1, 2].map(|seed| noise(seed, 300_000));
    let mount = Killed(site.mount_in_foreground(&[]));
    thread::scope(|scope| {
        let mount = mount;
        scope.spawn(|| keep_busy(&site.path("busy")));
        fs::create_dir(site.path("directory")).unwrap();
        fs::write(site.path("new"), &closed).unwrap();
        fs::rename(site.path("new"), site.path("directory/closed")).unwrap();
        let mut file = File::create(site.path("open")).unwrap();
        file.write_all(&open).unwrap();
        thread::sleep(PROMISE);
        drop(mount);
    });
    site.mount(&[]);
    assert_holds(&site.path("directory/closed"), &closed);
    assert_holds(&site.path("open"), &open);
}

/// `sync` never reaches a mount. The regular commit comes three seconds after the mount's start, so
/// a file that survives a kill before then was committed because the mount fell quiet.
#[test]
fn a_mount_commits_as_soon_as_it_falls_quiet() {
    let site = Site::new();
    let bytes = noise(1, 300_000);
    eventually("a file survives an early kill", || {
        let started = std::time::Instant::now();
        let mount = Killed(site.mount_in_foreground(&[]));
        if fs::read(site.path("file")).is_ok_and(|found| found == bytes) {
            return true;
        }
        fs::write(site.path("file"), &bytes).unwrap();
        thread::sleep(Duration::from_secs(1));
        if started.elapsed() > Duration::from_millis(2500) {
            File::create(site.path("file")).unwrap().sync_all().unwrap();
        }
        drop(mount);
        false
    });
}
