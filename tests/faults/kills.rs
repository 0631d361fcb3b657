//! SIGKILL of a real mount under load.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;
use std::{process, thread};

use crate::support::*;

const KILLS: u64 = 200;
const WRITERS: u64 = 2;
/// A writer's files take turns in this many names, so that most of them are deleted again.
const NAMES: u64 = 8;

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

/// Never syncs, so any front part of the stream may survive.
fn keep_streaming(path: &Path, stream: &[u8]) -> io::Result<()> {
    loop {
        let mut file = File::create(path)?;
        stream
            .chunks(100_000)
            .try_for_each(|part| file.write_all(part))?;
    }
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
    let (mut rng, stream) = (fastrand::Rng::with_seed(1), noise(99, 3_000_000));
    let synced = [const { AtomicU64::new(0) }; WRITERS as usize];
    let directory = |writer: u64| site.path(writer.to_string());
    for round in 0..=KILLS {
        // From the second round on, the mount point is the stale one of the killed mount.
        let mount = Killed(site.mount_in_foreground(&[]));
        for (writer, synced) in (0..).zip(&synced) {
            fs::create_dir_all(directory(writer)).unwrap();
            assert_survived(&directory(writer), writer, synced.load(SeqCst));
        }
        let streamed = fs::read(site.path("stream")).unwrap_or_default();
        // The kernel may send pages out of order, and those that had not come are holes.
        let is_written = |(found, written): (&u8, &u8)| found == written || *found == 0;
        assert!(streamed.len() <= stream.len() && streamed.iter().zip(&stream).all(is_written));
        if round % 20 == 0 {
            site.assert_clean();
        }
        if round == KILLS {
            return site.unmount();
        }
        thread::scope(|scope| {
            let (mount, before) = (mount, synced[0].load(SeqCst));
            for (writer, synced) in (0..).zip(&synced) {
                scope.spawn(move || keep_writing(&directory(writer), writer, synced));
            }
            scope.spawn(|| keep_streaming(&site.path("stream"), &stream));
            if round % 3 == 0 {
                scope.spawn(|| site.run(&["gc", "mnt"]));
            }
            eventually("a file is synced", || synced[0].load(SeqCst) > before);
            thread::sleep(Duration::from_millis(rng.u64(..60)));
            drop(mount);
        });
    }
}
