//! Mounts with the type `fuseblk`, the only one to which the kernel passes `sync` and `umount` on.
//!
//! That type needs root, and a block device as its source. Ours is a loop device that is never read
//! and goes away with the mount. The kernel's table shows a source as it was typed, and mount(8),
//! systemd and our own commands look for the store's path there. So the device is given that path,
//! under a root directory that only the mounting thread sees.

use std::fs::{self, File, OpenOptions};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::{io, mem, ptr, thread};

use fuser::{MountOption, SessionACL};
use nix::errno::Errno;
use nix::mount::MsFlags;
use nix::sched::{CloneFlags, unshare};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::stat::{Mode, SFlag, makedev, mknod};
use nix::unistd::{chroot, fchdir, getgid, getuid};

use crate::control::mounts::SUBTYPE;

const BLOCK: u64 = 4096;
/// How often another process may take the free loop device first.
const MOST_RACES: usize = 100;

/// Returns the connection of the new mount. `source` is an absolute path.
pub fn mount(
    source: &str,
    mountpoint: &Path,
    options: &[MountOption],
    acl: SessionACL,
) -> io::Result<OwnedFd> {
    outlive_namespace()?;
    let connection = open(Path::new("/dev/fuse"))?;
    let others = match acl {
        SessionACL::Owner => "",
        SessionACL::All | SessionACL::RootAndOwner => ",allow_other",
    };
    let data = format!(
        "fd={},rootmode={:o},user_id={},group_id={},blksize={BLOCK},subtype={SUBTYPE},default_permissions{others}",
        connection.as_raw_fd(),
        libc::S_IFDIR,
        getuid(),
        getgid(),
    );
    let mount = || -> io::Result<()> {
        let mountpoint = hold(mountpoint)?;
        unshare(CloneFlags::CLONE_FS)?;
        fchdir(private_tmpfs()?)?;
        let _device = loop_device(Path::new(&format!(".{source}")))?;
        chroot(".")?;
        fchdir(mountpoint)?;
        let (flags, data) = (flags(options), Some(data.as_str()));
        Ok(nix::mount::mount(
            Some(source),
            ".",
            Some("fuseblk"),
            flags,
            data,
        )?)
    };
    thread::scope(|scope| {
        let mounted = thread::Builder::new().spawn_scoped(scope, mount)?.join();
        mounted.unwrap_or(Err(io::ErrorKind::Other.into()))
    })?;
    Ok(connection.into())
}

/// Keeps a directory's mount in use, and asks nothing of its file system.
pub fn hold(directory: &Path) -> io::Result<File> {
    (OpenOptions::new().read(true).custom_flags(libc::O_PATH)).open(directory)
}

/// The last process of a mount namespace unmounts everything as it dies, before its files are
/// closed. If that is us, it would wait for our answer for good. A namespace that we have open ends
/// only after the connection has.
fn outlive_namespace() -> io::Result<()> {
    File::open("/proc/self/ns/mnt").map(mem::forget)
}

fn open(device: &Path) -> io::Result<File> {
    OpenOptions::new().read(true).write(true).open(device)
}

fn flags(options: &[MountOption]) -> MsFlags {
    let has = |option| options.contains(&option);
    let mut flags = MsFlags::empty();
    flags.set(MsFlags::MS_NODEV, !has(MountOption::Dev));
    flags.set(MsFlags::MS_NOSUID, !has(MountOption::Suid));
    flags.set(MsFlags::MS_NOEXEC, has(MountOption::NoExec));
    flags.set(MsFlags::MS_NOATIME, has(MountOption::NoAtime));
    flags.set(MsFlags::MS_SYNCHRONOUS, has(MountOption::Sync));
    flags.set(MsFlags::MS_RDONLY, has(MountOption::RO));
    flags
}

/// The root of an empty file system that is mounted nowhere.
fn private_tmpfs() -> io::Result<OwnedFd> {
    const FSCONFIG_CMD_CREATE: libc::c_uint = 6;
    let none = ptr::null::<libc::c_char>();
    // SAFETY: the calls take numbers, a C string and null pointers. Each descriptor has just been
    // made, so nothing else owns it.
    unsafe {
        let own = |fd| Errno::result(fd).map(|fd| OwnedFd::from_raw_fd(fd as RawFd));
        let name = c"tmpfs".as_ptr();
        let context = own(libc::syscall(libc::SYS_fsopen, name, libc::FSOPEN_CLOEXEC))?;
        let fd = context.as_raw_fd();
        Errno::result(libc::syscall(
            libc::SYS_fsconfig,
            fd,
            FSCONFIG_CMD_CREATE,
            none,
            none,
            0,
        ))?;
        Ok(own(libc::syscall(
            libc::SYS_fsmount,
            fd,
            libc::FSMOUNT_CLOEXEC,
            0,
        ))?)
    }
}

/// The kernel's `struct loop_config`, with names for the fields that we set.
#[repr(C)]
struct LoopConfig {
    file: RawFd,
    before: [u32; 14],
    flags: u32,
    after: [u64; 30],
}

/// Sets up a loop device that ends with its last user, and makes `node` for it.
fn loop_device(node: &Path) -> io::Result<File> {
    const LOOP_CTL_GET_FREE: libc::Ioctl = 0x4c82;
    const LOOP_CONFIGURE: libc::Ioctl = 0x4c0a;
    const LO_FLAGS_AUTOCLEAR: u32 = 4;
    let control = open(Path::new("/dev/loop-control"))?;
    let content = File::from(memfd_create(SUBTYPE, MFdFlags::MFD_CLOEXEC)?);
    content.set_len(BLOCK)?;
    let config = LoopConfig {
        file: content.as_raw_fd(),
        before: [0; _],
        flags: LO_FLAGS_AUTOCLEAR,
        after: [0; _],
    };
    node.parent().map_or(Ok(()), fs::create_dir_all)?;
    for _ in 0..MOST_RACES {
        // SAFETY: this request takes no argument.
        let free = Errno::result(unsafe { libc::ioctl(control.as_raw_fd(), LOOP_CTL_GET_FREE) })?;
        mknod(node, SFlag::S_IFBLK, Mode::S_IRWXU, device_number(free)?)?;
        let taken = open(node).and_then(|device| {
            // SAFETY: this request reads a `struct loop_config`.
            Errno::result(unsafe { libc::ioctl(device.as_raw_fd(), LOOP_CONFIGURE, &config) })?;
            Ok(device)
        });
        match taken.as_ref().map_err(io::Error::raw_os_error) {
            // The second is for one that the other process is letting go of again.
            Err(Some(libc::EBUSY | libc::ENXIO)) => fs::remove_file(node)?,
            _ => return taken,
        }
    }
    Err(Errno::EBUSY.into())
}

/// A container's `/dev` lacks the loop devices that are newer than it, so this asks the kernel.
fn device_number(loop_device: i32) -> io::Result<libc::dev_t> {
    let text = fs::read_to_string(format!("/sys/block/loop{loop_device}/dev"))?;
    let numbers = text.trim().split_once(':');
    numbers
        .and_then(|(major, minor)| Some(makedev(major.parse().ok()?, minor.parse().ok()?)))
        .ok_or(io::ErrorKind::InvalidData.into())
}
