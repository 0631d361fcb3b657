//! Holes and preallocation.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags as How, fallocate};

use crate::Site;
use crate::posix::calls::{data_ranges, errno, open};
use crate::support::{assert_holds, noise};

const MIB: u64 = 1 << 20;
const LARGEST: u64 = i64::MAX as u64;

fn used(file: &File) -> u64 {
    file.metadata().unwrap().blocks() * 512
}

fn punch(file: &File, start: u64, len: u64) {
    fallocate(
        file,
        How::FALLOC_FL_PUNCH_HOLE | How::FALLOC_FL_KEEP_SIZE,
        start as i64,
        len as i64,
    )
    .unwrap();
}

/// Any step that took time for the hole would never end.
#[test]
fn a_file_of_the_largest_size_costs_only_its_data() {
    let site = Site::mounted(&[]);
    let (path, block) = (site.path("huge"), noise(1, 4096));
    let ranges = [
        (0, 4096),
        (1 << 40, (1 << 40) + 4096),
        (1 << 62, (1 << 62) + 4096),
        (LARGEST - 4095, LARGEST),
    ];
    let file = open(&path, libc::O_WRONLY);
    for (start, end) in ranges {
        file.write_all_at(&block[..(end - start) as usize], start)
            .unwrap();
    }
    assert_eq!(data_ranges(&file), ranges);
    assert_eq!(errno(file.write_at(b"x", LARGEST)), Some(Errno::EINVAL));
    assert_eq!(
        fallocate(&file, How::empty(), 1, i64::MAX),
        Err(Errno::EFBIG)
    );
    drop(file);

    site.check_and_remount(&[]);
    let file = open(&path, libc::O_RDWR);
    assert_eq!(
        (file.metadata().unwrap().len(), used(&file)),
        (LARGEST, 4 * 4096)
    );
    let mut found = [1; 8192];
    file.read_exact_at(&mut found, (1 << 62) - 4096).unwrap();
    assert!(found[..4096] == [0; 4096] && found[4096..] == block);
    punch(&file, 4096, 1 << 61);
    file.set_len(LARGEST - 8192).unwrap();
    assert_eq!(data_ranges(&file), [ranges[0], ranges[2]]);
    drop(file);
    site.sh("cp huge copy; rm huge");
    assert_eq!(
        data_ranges(&File::open(site.path("copy")).unwrap()),
        [ranges[0], ranges[2]]
    );
    site.check_and_remount(&[]);
}

#[test]
fn punching_and_zeroing_make_holes_of_exactly_their_range() {
    let site = Site::mounted(&[]);
    let (path, mut model) = (site.path("file"), noise(1, 6 << 20));
    let file = open(&path, libc::O_RDWR);
    file.write_all_at(&model, 0).unwrap();
    punch(&file, MIB - 1, MIB + 2);
    model[(1 << 20) - 1..(2 << 20) + 1].fill(0);
    fallocate(&file, How::FALLOC_FL_ZERO_RANGE, 3 << 20, 4 << 20).unwrap();
    model.truncate(3 << 20);
    model.resize(7 << 20, 0);
    assert_eq!(data_ranges(&file), [(0, MIB), (2 * MIB, 3 * MIB)]);
    assert_eq!(used(&file), 2 * MIB);
    for how in [How::FALLOC_FL_COLLAPSE_RANGE, How::FALLOC_FL_INSERT_RANGE] {
        assert_eq!(fallocate(&file, how, 0, 4096), Err(Errno::EOPNOTSUPP));
    }
    assert_holds(&path, &model);
    drop(file);
    site.check_and_remount(&[]);
    assert_holds(&path, &model);
}

#[test]
fn preallocation_sets_the_size_and_takes_no_space() {
    let site = Site::mounted(&[]);
    let file = open(&site.path("file"), libc::O_RDWR);
    file.write_all_at(b"kept", 0).unwrap();
    fallocate(&file, How::empty(), 0, 64 << 20).unwrap();
    fallocate(&file, How::FALLOC_FL_KEEP_SIZE, 0, 128 << 20).unwrap();
    assert_eq!(
        (file.metadata().unwrap().len(), used(&file)),
        (64 * MIB, 4096)
    );
    assert_eq!(site.sh("head -c 6 file"), "kept\0\0");
}

#[test]
fn long_runs_of_written_zeros_become_holes_and_du_follows() {
    let site = Site::mounted(&[]);
    let (path, mut data) = (site.path("file"), noise(1, 256 << 10));
    data[32 << 10..60 << 10].fill(0);
    data[128 << 10..160 << 10].fill(0);
    let file = open(&path, libc::O_WRONLY);
    file.write_all_at(&data, 0).unwrap();
    // The kernel must not hold on to a figure from before the zeros were found.
    assert!(used(&file) >= 224 << 10);
    assert_eq!(data_ranges(&file), [(0, 128 << 10), (160 << 10, 256 << 10)]);
    assert_eq!(used(&file), 224 << 10);
    assert!(fs::read(&path).unwrap() == data);
}
