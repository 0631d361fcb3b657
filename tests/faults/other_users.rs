//! What one user of a shared mount cannot do to another.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use dedupfs::base::ChunkId;
use dedupfs::base::fingerprint::Hash;
use dedupfs::store::{Class, NewChunk, Settings};

use crate::faults::simulated::*;
use crate::support::*;
use dedupfs::pack::Stream;

const OWNER: u32 = 60_001;
const OTHER: u32 = 60_002;

fn set_mode(path: &Path, mode: u32) {
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

/// The complaint of a command that must fail for this user.
#[track_caller]
fn refused(user: u32, command: &mut Command) -> String {
    let output = command
        .uid(user)
        .gid(user)
        .env("LC_ALL", "C")
        .output()
        .unwrap();
    assert!(
        !output.status.success() && output.stdout.is_empty(),
        "{command:?}: {output:?}"
    );
    String::from_utf8(output.stderr).unwrap().to_lowercase()
}

#[test]
fn another_user_can_neither_read_private_files_nor_command_the_mount() {
    if !has_root_for("other users") {
        return;
    }
    let site = Site::mounted(&["-o", "allow_other"]);
    // The build directory may be closed to other users.
    let program = site.outside("dedupfs");
    succeed(Command::new("cp").arg(PROGRAM).arg(&program));
    let secret = site.path("secret");
    fs::write(&secret, "words").unwrap();
    set_mode(&secret, 0o600);
    std::os::unix::fs::chown(&secret, Some(OWNER), Some(OWNER)).unwrap();
    assert_eq!(
        succeed(Command::new("cat").arg(&secret).uid(OWNER).gid(OWNER)),
        "words"
    );
    for path in [&secret, &site.packs()[0], &site.store.join("meta.redb")] {
        assert!(refused(OTHER, Command::new("cat").arg(path)).contains("permission denied"));
    }

    let each_command_says = |words: &str| {
        for command in ["gc", "fsck", "stats", "du"] {
            let complaint = refused(
                OTHER,
                Command::new(&program).arg(command).arg(&site.mountpoint),
            );
            assert!(complaint.contains(words), "{command}: {complaint}");
        }
    };
    each_command_says("permission denied");
    // The mount checks who asks, also where the store's own modes would let anyone in.
    set_mode(&site.store, 0o755);
    set_mode(&site.store.join("control"), 0o777);
    each_command_says("only root and the user who mounted it");
    refused(
        OTHER,
        Command::new(&program).arg("unmount").arg(&site.mountpoint),
    );
    site.remount(&["--read-only", "-o", "allow_other"]);
    each_command_says("only root and the user who mounted it");
}

#[test]
fn allow_root_lets_no_other_user_list_a_directory_or_read_a_file() {
    if !has_root_for("other users") {
        return;
    }
    let site = Site::mounted(&["-o", "allow_root"]);
    fs::write(site.path("file"), "words").unwrap();
    // In a directory that is not its own, root also makes the kernel fetch the ACL.
    std::os::unix::fs::chown(&site.mountpoint, Some(OWNER), None).unwrap();
    assert_eq!(succeed(Command::new("ls").arg(&site.mountpoint)), "file\n");
    assert!(refused(OTHER, Command::new("ls").arg(&site.mountpoint)).contains("permission denied"));
    assert!(
        refused(OTHER, Command::new("cat").arg(site.path("file"))).contains("permission denied")
    );
}

/// No pair with one SHA-1 can be made here, so the store is told that two chunks have one whole
/// fingerprint, which is more than such a pair has.
#[test]
fn with_sha1_two_chunks_with_one_fingerprint_stay_distinct() {
    let disk = SimulatedDisk::default();
    disk.format(Settings {
        hash: Hash::Sha1,
        ..settings()
    })
    .unwrap();
    let volume = disk.mount().unwrap();
    let (store, [first, second]) = (volume.store(), [1, 2].map(|n| noise(n, 640)));
    let chunks = store.chunks(&store.admit(Class::Data, 0).unwrap());
    let (fingerprint, mut pins) = (Hash::Sha1.of(&first), store.pins());
    let mut insert = |bytes| {
        let chunk = NewChunk::plain(bytes, fingerprint);
        chunks
            .insert(Stream::Data(0), &[chunk], ChunkId(0), &mut pins)
            .unwrap()
            .0[0]
    };
    let id = insert(&first);
    assert_eq!(insert(&first), id);
    let found = chunks.find(&[&first, &second], &[fingerprint; 2], &mut store.pins());
    assert_eq!(found.unwrap(), [Some(id), None]);
    assert_ne!(insert(&second), id);
    assert!(store.reader().read(id).unwrap()[..] == first);
    assert_eq!(fingerprint.0[20..], Hash::Blake3.of(&first).0[..12]);
}
