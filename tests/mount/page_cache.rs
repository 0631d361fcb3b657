//! A long read leaves little in the kernel's cache, but takes no page from a program that has mapped it.
//! A small file is in the cache once it is open, and never with bytes that it no longer has.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Barrier;
use std::thread;
use std::time::Duration;

use crate::support::*;

const MIB: usize = 1 << 20;
const SIZE: usize = 96 * MIB;

/// The first bytes of a file, mapped for reading.
struct Mapping(*mut libc::c_void, usize);

impl Mapping {
    fn of(path: &Path, len: usize) -> Mapping {
        let (file, anywhere) = (File::open(path).unwrap(), std::ptr::null_mut());
        let (access, kind) = (libc::PROT_READ, libc::MAP_SHARED);
        // SAFETY: a new mapping, at an address that the kernel chooses.
        let pages = unsafe { libc::mmap(anywhere, len, access, kind, file.as_raw_fd(), 0) };
        assert_ne!(pages, libc::MAP_FAILED);
        Mapping(pages, len)
    }

    /// Brings the pages in as `mlock` does, which few users may do for so many.
    fn touch(&self) {
        for at in (0..self.1).step_by(4096) {
            // SAFETY: the byte lies in the mapping.
            unsafe { self.0.cast::<u8>().add(at).read_volatile() };
        }
    }

    fn cached_bytes(&self) -> usize {
        // SAFETY: it takes only a number.
        let page = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
        let mut states = vec![0; self.1 / page];
        // SAFETY: `states` has a byte for each page of the mapping.
        assert_eq!(
            unsafe { libc::mincore(self.0, self.1, states.as_mut_ptr()) },
            0
        );
        states.iter().filter(|&state| state & 1 == 1).count() * page
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: it is the mapping that `of` has made.
        unsafe { libc::munmap(self.0, self.1) };
    }
}

/// Streams a file, and waits until it has been dropped. Drops start in order, so any that were due
/// for other files have happened by then.
fn stream_and_see_it_dropped(path: &Path) {
    let mut file = File::open(path).unwrap();
    io::copy(&mut file.by_ref(), &mut io::sink()).unwrap();
    eventually("the pages behind a reader are dropped", || {
        Mapping::of(path, SIZE).cached_bytes() < SIZE * 3 / 4
    });
}

#[test]
fn pages_are_dropped_behind_a_reader_unless_they_are_mapped() {
    let site = Site::mounted(&[]);
    let paths: [PathBuf; 3] = ["mapped", "shared", "streamed"].map(|name| site.path(name));
    let bytes = noise(1, MIB).repeat(SIZE / MIB);
    for path in &paths {
        fs::write(path, &bytes).unwrap();
    }
    site.remount(&[]);
    let [mapped, shared, streamed] = &paths;

    let whole = Mapping::of(mapped, SIZE);
    whole.touch();
    let front = Mapping::of(shared, MIB);
    front.touch();
    succeed(std::process::Command::new("cksum").arg(shared));
    stream_and_see_it_dropped(streamed);
    assert_eq!((whole.cached_bytes(), front.cached_bytes()), (SIZE, MIB));
}

#[test]
fn a_small_file_is_cached_once_it_is_open() {
    let site = Site::mounted(&[]);
    let (path, bytes) = (site.path("file"), noise(1, 64 << 10));
    fs::write(&path, &bytes).unwrap();
    site.remount(&[]);
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    let version = release.split(['.', '-']).map_while(|it| it.parse().ok());
    let is_handed_over = version.collect::<Vec<u32>>() >= vec![6, 12];
    let cached = Mapping::of(&path, bytes.len()).cached_bytes();
    assert_eq!(cached, if is_handed_over { bytes.len() } else { 0 });
    assert_holds(&path, &bytes);
}

#[test]
fn a_change_that_races_with_the_first_open_of_a_small_file_holds() {
    const FILES: u64 = 400;
    let site = Site::mounted(&[]);
    let path = |number: u64| site.path(number.to_string());
    for number in 0..FILES {
        fs::write(path(number), prose(number, 120_000)).unwrap();
    }
    // The first file of each large group takes milliseconds to read.
    site.ok(&["optimize", "mnt"]);
    site.remount(&[]);
    for number in (0..FILES).step_by(37) {
        let (path, mut bytes) = (path(number), prose(number, 120_000));
        let start = Barrier::new(2);
        fs::metadata(&path).unwrap();
        thread::scope(|scope| {
            scope.spawn(|| {
                start.wait();
                File::open(&path).unwrap()
            });
            start.wait();
            thread::sleep(Duration::from_micros(500));
            if number % 2 == 0 {
                nix::unistd::truncate(&path, 100).unwrap();
                bytes.truncate(100);
            } else {
                let file = File::options().write(true).open(&path).unwrap();
                file.write_all_at(b"newer", 110_000).unwrap();
                bytes[110_000..][..5].copy_from_slice(b"newer");
            }
        });
        assert_holds(&path, &bytes);
    }
}
