//! Reads a source's extended attributes, which hold its ACLs and capabilities too.

use std::io;
use std::os::fd::BorrowedFd;
use std::path::PathBuf;

use rustix::fs as sys;
use rustix::io::{Errno, Result};

use crate::disk::path_of;
use crate::fs::xattr;

/// Names with their values.
pub type Attributes = Vec<(Vec<u8>, Vec<u8>)>;

pub fn of(file: BorrowedFd) -> io::Result<Attributes> {
    read(
        |list| sys::flistxattr(file, list),
        |name, value| sys::fgetxattr(file, name, value),
    )
}

/// Of a link, a device or a pipe, which are not opened. Its whole `path` serves where there is no `/proc`.
pub fn at(
    directory: BorrowedFd,
    name: &[u8],
    path: impl FnOnce() -> PathBuf,
) -> io::Result<Attributes> {
    let by_path = |path: &[u8]| {
        read(
            |list| sys::llistxattr(path, list),
            |name, value| sys::lgetxattr(path, name, value),
        )
    };
    match by_path(&path_of(directory, name)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            by_path(path().as_os_str().as_encoded_bytes())
        }
        attributes => attributes,
    }
}

/// Leaves out those that show a file system's own settings, such as `btrfs.compression`.
fn read(
    list: impl Fn(&mut [u8]) -> Result<usize>,
    get: impl Fn(&[u8], &mut [u8]) -> Result<usize>,
) -> io::Result<Attributes> {
    let names = match whole(list) {
        Err(Errno::NOTSUP) => Vec::new(),
        names => names?,
    };
    let mut attributes = Vec::new();
    let names = names.split(|&byte| byte == 0);
    for name in names.filter(|name| xattr::check_name(name).is_ok()) {
        match whole(|value| get(name, value)) {
            Err(Errno::NODATA) => {}
            value => attributes.push((name.to_vec(), value?)),
        }
    }
    Ok(attributes)
}

/// The kernel allocates as much as it is offered, and most lists are empty. None is over 64 KiB.
fn whole(call: impl Fn(&mut [u8]) -> Result<usize>) -> Result<Vec<u8>> {
    let into = |space: &mut [u8]| call(space).map(|len| space[..len].to_vec());
    match into(&mut [0; 256]) {
        Err(Errno::RANGE) => into(&mut vec![0; 64 << 10]),
        result => result,
    }
}
