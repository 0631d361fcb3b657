//! The system calls that the standard library lacks.

use std::ffi::CString;
use std::fs::{File, OpenOptions};
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use nix::errno::Errno;
use nix::unistd::{Whence, lseek};

/// Makes the file if it is missing. `flags` include the access mode.
pub fn open(path: &Path, flags: i32) -> File {
    let access = flags & libc::O_ACCMODE;
    let mut options = OpenOptions::new();
    options
        .read(access != libc::O_WRONLY)
        .write(access != libc::O_RDONLY);
    options
        .custom_flags(flags | libc::O_CREAT)
        .open(path)
        .unwrap()
}

pub fn errno<T>(result: std::io::Result<T>) -> Option<Errno> {
    result.err()?.raw_os_error().map(Errno::from_raw)
}

/// The stretches of data, as `SEEK_DATA` and `SEEK_HOLE` tell them.
pub fn data_ranges(file: &File) -> Vec<(u64, u64)> {
    let (mut ranges, mut end) = (Vec::new(), 0);
    loop {
        let start = match lseek(file, end, Whence::SeekData) {
            Err(Errno::ENXIO) => return ranges,
            start => start.unwrap(),
        };
        end = lseek(file, start, Whence::SeekHole).unwrap();
        ranges.push((start as u64, end as u64));
    }
}

/// Calls `copy_file_range` until `len` bytes are copied.
pub fn copy(from: &File, mut start: i64, to: &File, mut at: i64, len: i64) {
    let (from, to, end) = (from.as_raw_fd(), to.as_raw_fd(), start + len);
    while start < end {
        let len = (end - start) as usize;
        // SAFETY: both offsets outlive the call.
        let copied = unsafe { libc::copy_file_range(from, &mut start, to, &mut at, len, 0) };
        assert_ne!(Errno::result(copied).unwrap(), 0);
    }
}

/// The inode number that a directory's listing gives for "..", which is its second entry.
pub fn listed_parent(directory: &Path) -> u64 {
    let (directory, mut words) = (File::open(directory).unwrap(), [0u64; 512]);
    let (call, fd) = (libc::SYS_getdents64, directory.as_raw_fd());
    // Only a listing that was read to its end is kept by the kernel.
    // SAFETY: the buffer has that much space.
    while unsafe { libc::syscall(call, fd, words.as_mut_ptr(), size_of_val(&words)) } > 0 {}
    words[3]
}

pub fn set_xattr(file: &File, name: &str, value: &[u8], flags: i32) -> nix::Result<()> {
    let (fd, name) = (file.as_raw_fd(), CString::new(name).unwrap());
    // SAFETY: the name ends in a zero, and the length is the value's.
    let result =
        unsafe { libc::fsetxattr(fd, name.as_ptr(), value.as_ptr().cast(), value.len(), flags) };
    Errno::result(result).map(drop)
}

pub fn get_xattr(file: &File, name: &str, space: usize) -> nix::Result<Vec<u8>> {
    let (fd, name, mut value) = (
        file.as_raw_fd(),
        CString::new(name).unwrap(),
        vec![0u8; space],
    );
    // SAFETY: the name ends in a zero, and the buffer has that much space.
    let len = unsafe { libc::fgetxattr(fd, name.as_ptr(), value.as_mut_ptr().cast(), space) };
    value.truncate(Errno::result(len)? as usize);
    Ok(value)
}

/// A `struct file_handle`.
#[repr(C)]
pub struct Handle {
    len: u32,
    kind: i32,
    bytes: [u8; 128],
}

impl Handle {
    pub fn of(path: &Path) -> Handle {
        let path = CString::new(path.as_os_str().as_bytes()).unwrap();
        let (mut handle, mut mount) = (
            Handle {
                len: 128,
                kind: 0,
                bytes: [0; 128],
            },
            0i32,
        );
        let (call, here) = (libc::SYS_name_to_handle_at, libc::AT_FDCWD);
        // SAFETY: the handle has the space that it states.
        let result = unsafe {
            libc::syscall(
                call,
                here,
                path.as_ptr(),
                &raw mut handle,
                &raw mut mount,
                0,
            )
        };
        Errno::result(result).unwrap();
        handle
    }

    pub fn open(&self, mountpoint: &Path) -> nix::Result<File> {
        let (call, mount) = (libc::SYS_open_by_handle_at, File::open(mountpoint).unwrap());
        // SAFETY: the handle is only read, and the new descriptor has no other owner.
        unsafe {
            let fd = libc::syscall(call, mount.as_raw_fd(), &raw const *self, libc::O_CLOEXEC);
            Ok(File::from_raw_fd(Errno::result(fd)? as i32))
        }
    }
}

/// A shared mapping of the start of a file. Others change its bytes, so it lends none out.
pub struct Map {
    start: *mut u8,
    len: usize,
}

impl Map {
    pub fn new(file: &File, len: usize, protection: i32) -> Map {
        // SAFETY: the kernel chooses an address that is not in use.
        let start = unsafe {
            libc::mmap(
                std::ptr::null_mut(),
                len,
                protection,
                libc::MAP_SHARED,
                file.as_raw_fd(),
                0,
            )
        };
        assert_ne!(start, libc::MAP_FAILED, "{}", Errno::last());
        Map {
            start: start.cast(),
            len,
        }
    }

    pub fn write(&self, at: usize, bytes: &[u8]) {
        assert!(at + bytes.len() <= self.len);
        // SAFETY: the range is inside the mapping.
        unsafe { self.start.add(at).copy_from(bytes.as_ptr(), bytes.len()) }
    }

    pub fn read(&self, at: usize, len: usize) -> Vec<u8> {
        assert!(at + len <= self.len);
        // SAFETY: the range is inside the mapping.
        unsafe { std::slice::from_raw_parts(self.start.add(at), len) }.to_vec()
    }
}

impl Drop for Map {
    fn drop(&mut self) {
        // SAFETY: nothing else points into the mapping.
        unsafe { libc::munmap(self.start.cast(), self.len) };
    }
}
