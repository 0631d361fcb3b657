//! The ways to open, map and lock a file, alone and side by side.

use std::fs::{self, TryLockError};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use libc::{
    O_APPEND, O_DIRECT, O_DSYNC, O_RDONLY, O_RDWR, O_SYNC, O_WRONLY, PROT_READ, PROT_WRITE,
};
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};

use crate::Site;
use crate::posix::calls::{Map, data_ranges, open};
use crate::support::{assert_holds, noise};

#[test]
fn appends_from_many_handles_neither_overlap_nor_tear() {
    let site = Site::mounted(&[]);
    let path = site.path("log");
    let handles =
        [O_WRONLY, O_WRONLY, O_RDWR, O_RDWR | O_DIRECT].map(|how| open(&path, how | O_APPEND));
    thread::scope(|scope| {
        for (writer, mut file) in (1..).zip(handles) {
            scope.spawn(move || (0..500).for_each(|_| file.write_all(&[writer; 1001]).unwrap()));
        }
    });
    let log = fs::read(&path).unwrap();
    assert_eq!(log.len(), 4 * 500 * 1001);
    for writer in 1..=4 {
        assert_eq!(
            log.chunks(1001)
                .filter(|record| **record == [writer; 1001])
                .count(),
            500
        );
    }
    site.check_and_remount(&[]);
    assert_holds(&path, &log);
}

#[test]
fn stores_through_a_map_do_not_undo_writes_to_the_same_page() {
    let (site, is_done) = (Site::mounted(&[]), AtomicBool::new(false));
    let path = site.path("file");
    fs::write(&path, [0; 4096]).unwrap();
    site.remount(&[]);
    let [bypassing, mapped] = [O_WRONLY, O_RDWR].map(|how| open(&path, how));
    thread::scope(|scope| {
        scope.spawn(|| {
            let map = Map::new(&mapped, 4096, PROT_READ | PROT_WRITE);
            while !is_done.load(Relaxed) {
                map.write(0, &[1]);
            }
        });
        let written = (0..4096).try_for_each(|at| bypassing.write_all_at(&[1], at));
        is_done.store(true, Relaxed);
        written.unwrap();
    });
    drop((bypassing, mapped));
    site.check_and_remount(&[]);
    assert_holds(&path, &[1; 4096]);
}

#[test]
fn all_kinds_of_handle_see_each_others_writes_at_once() {
    const LEN: usize = 300_000;
    let site = Site::mounted(&[]);
    let (path, mut model) = (site.path("file"), noise(0, LEN));
    fs::write(&path, &model).unwrap();
    site.remount(&[]);
    // The first is opened alone, so it bypasses the page cache.
    let writers = [O_WRONLY, O_RDWR, O_RDWR | O_DIRECT, O_WRONLY].map(|how| open(&path, how));
    let readers = [O_RDONLY, O_RDONLY | O_DIRECT].map(|how| open(&path, how));
    let map = Map::new(&writers[1], LEN, PROT_READ | PROT_WRITE);
    let mut rng = fastrand::Rng::with_seed(1);
    for step in 1..400 {
        let data = noise(step, rng.usize(1..20_000));
        let at = rng.usize(..LEN - data.len());
        match writers.get(rng.usize(..=writers.len())) {
            Some(file) => file.write_all_at(&data, at as u64).unwrap(),
            None => map.write(at, &data),
        }
        model[at..at + data.len()].copy_from_slice(&data);
        let mut found = vec![0; LEN];
        match readers.get(rng.usize(..=readers.len())) {
            Some(file) => file.read_exact_at(&mut found, 0).unwrap(),
            None => found = map.read(0, LEN),
        }
        assert!(found == model, "step {step}");
    }
    drop((writers, readers, map));
    site.check_and_remount(&[]);
    assert_holds(&path, &model);
}

#[test]
fn a_reader_follows_a_writer_that_bypasses_the_page_cache() {
    let site = Site::mounted(&[]);
    let (path, data) = (site.path("file"), noise(1, 2 << 20));
    let mut writer = open(&path, O_WRONLY);
    let mut reader = open(&path, O_RDONLY);
    let mut found = Vec::new();
    thread::scope(|scope| {
        let writing = scope.spawn(|| {
            data.chunks(999)
                .for_each(|part| writer.write_all(part).unwrap())
        });
        let mut is_last_round = false;
        while !std::mem::replace(&mut is_last_round, writing.is_finished()) {
            std::io::Read::read_to_end(&mut reader, &mut found).unwrap();
        }
    });
    assert!(found == data);
    assert_holds(&path, &data);
}

#[test]
fn synchronous_writes_survive_the_death_of_the_mount() {
    let site = Site::new();
    let ways = [
        O_WRONLY | O_SYNC,
        O_RDWR | O_DSYNC,
        O_RDWR | O_DIRECT | O_SYNC,
    ];
    for (n, how) in ways.into_iter().enumerate() {
        let (path, data) = (site.path(n.to_string()), noise(n as u64, 100_000));
        let mut mount = site.mount_in_foreground(&[]);
        let mut file = open(&path, how);
        file.write_all(&data).unwrap();
        mount.kill().unwrap();
        mount.wait().unwrap();
        drop(file);
        site.mount(&[]);
        assert_holds(&path, &data);
        site.unmount();
    }
    site.assert_clean();
}

#[test]
fn what_was_written_through_a_map_is_never_taken_for_a_hole() {
    let site = Site::mounted(&[]);
    let (path, mut model) = (site.path("file"), vec![0; 8 << 20]);
    let file = open(&path, O_RDWR);
    file.set_len(8 << 20).unwrap();
    let map = Map::new(&file, 8 << 20, PROT_READ | PROT_WRITE);
    drop(file);
    let mut write = |at: usize| {
        map.write(at, b"dirty");
        model[at..at + 5].copy_from_slice(b"dirty");
    };
    write(5 << 20);
    let ranges = data_ranges(&open(&path, O_RDONLY));
    assert!(
        ranges
            .iter()
            .any(|&(start, end)| (start..end).contains(&(5 << 20))),
        "{ranges:?}"
    );
    write(1 << 20);
    site.sh(r#"cp file copy; tar -cS file | tar -xC "$OUT""#);
    assert_holds(&site.path("copy"), &model);
    assert_holds(&site.outside("file"), &model);
    drop(map);
    site.check_and_remount(&[]);
    assert_holds(&path, &model);
}

#[test]
fn locks_on_files_and_on_ranges_keep_others_out() {
    let site = Site::mounted(&[]);
    let first = open(&site.path("file"), O_RDWR);
    fs::hard_link(site.path("file"), site.path("link")).unwrap();
    let second = open(&site.path("link"), O_RDWR);
    first.lock().unwrap();
    assert!(matches!(
        second.try_lock_shared(),
        Err(TryLockError::WouldBlock)
    ));
    first.unlock().unwrap();
    second.try_lock().unwrap();

    let lock = |file, kind: i32, l_start| {
        let range = libc::flock {
            l_type: kind as i16,
            l_whence: 0,
            l_start,
            l_len: 10,
            l_pid: 0,
        };
        fcntl(file, FcntlArg::F_OFD_SETLK(&range)).map(drop)
    };
    assert_eq!(lock(&first, libc::F_WRLCK, 0), Ok(()));
    assert_eq!(lock(&second, libc::F_RDLCK, 9), Err(Errno::EAGAIN));
    assert_eq!(lock(&second, libc::F_WRLCK, 10), Ok(()));
    assert_eq!(lock(&first, libc::F_UNLCK, 0), Ok(()));
    assert_eq!(lock(&second, libc::F_WRLCK, 0), Ok(()));
}
