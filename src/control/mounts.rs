//! The mounts of this machine, from the kernel's table.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::{fs, io};

pub const SUBTYPE: &str = "dedupfs";

/// A line of the kernel's table. `store` is the mount's source.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mount {
    pub mountpoint: PathBuf,
    pub store: PathBuf,
    /// What shows at the mount point, from the file system's root. Only a bind mount has a part.
    pub root: PathBuf,
    /// As `major:minor`.
    pub device: String,
    pub is_ours: bool,
}

/// A mount's source must be text, so the bytes of the store's path that are not become `\ooo`.
pub fn source_for(store: &Path) -> String {
    let mut source = String::new();
    for part in store.as_os_str().as_bytes().utf8_chunks() {
        source += &part.valid().replace('\\', "\\134");
        for byte in part.invalid() {
            source += &format!("\\{byte:03o}");
        }
    }
    source
}

/// Undoes `\ooo`, which the kernel also uses for spaces and the like.
fn unescape(mut text: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    while let Some((&first, rest)) = text.split_first() {
        let code = rest.get(..3).filter(|_| first == b'\\');
        let escaped = code.and_then(|code| u8::from_str_radix(str::from_utf8(code).ok()?, 8).ok());
        bytes.push(escaped.unwrap_or(first));
        text = &rest[if escaped.is_some() { 3 } else { 0 }..];
    }
    bytes
}

fn is_our_type(name: &[u8]) -> bool {
    let subtype = (name.strip_prefix(b"fuse.")).or(name.strip_prefix(b"fuseblk."));
    subtype == Some(SUBTYPE.as_bytes())
}

pub fn parse(table: &[u8]) -> Vec<Mount> {
    let parse_line = |line: &[u8]| {
        let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
        let dash = fields.iter().position(|field| field == b"-")?;
        Some(Mount {
            mountpoint: OsString::from_vec(unescape(fields.get(4)?)).into(),
            store: OsString::from_vec(unescape(&unescape(fields.get(dash + 2)?))).into(),
            root: OsString::from_vec(unescape(fields.get(3)?)).into(),
            device: String::from_utf8_lossy(fields.get(2)?).into_owned(),
            is_ours: is_our_type(fields.get(dash + 1)?),
        })
    };
    table
        .split(|&byte| byte == b'\n')
        .filter_map(parse_line)
        .collect()
}

pub fn all() -> io::Result<Vec<Mount>> {
    Ok(parse(&fs::read("/proc/self/mountinfo")?))
}

pub fn ours() -> io::Result<Vec<Mount>> {
    Ok(all()?.into_iter().filter(|mount| mount.is_ours).collect())
}

/// Our mount that a resolved path is in. Of mounts stacked in one place, the last one shows.
pub fn holding(path: &Path) -> io::Result<Option<Mount>> {
    let above = all()?
        .into_iter()
        .filter(|mount| path.starts_with(&mount.mountpoint));
    Ok(above
        .max_by_key(|mount| mount.mountpoint.as_os_str().len())
        .filter(|mount| mount.is_ours))
}

pub fn at(mountpoint: &Path) -> io::Result<Option<Mount>> {
    Ok(holding(mountpoint)?.filter(|mount| mount.mountpoint == mountpoint))
}

pub fn of_store(store: &Path) -> io::Result<Vec<Mount>> {
    Ok(ours()?
        .into_iter()
        .filter(|mount| mount.store == store)
        .collect())
}

impl Mount {
    /// Whether its process has died. `stat` might still be answered from the kernel's cache.
    pub fn is_stale(&self) -> bool {
        use nix::errno::Errno::{ECONNABORTED, ENOTCONN};
        matches!(
            nix::sys::statvfs::statvfs(&self.mountpoint),
            Err(ENOTCONN | ECONNABORTED)
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_store_with_any_bytes_in_its_path_is_found_again() {
        let store = PathBuf::from(OsString::from_vec(b"/a b\\040,\xff\xc3\xa9".to_vec()));
        let shown = source_for(&store)
            .replace('\\', "\\134")
            .replace(' ', "\\040");
        let line = format!("36 25 0:52 / /m\\040n rw shared:1 - fuse.dedupfs {shown} rw\n");
        let mount = Mount {
            mountpoint: "/m n".into(),
            store,
            root: "/".into(),
            device: "0:52".into(),
            is_ours: true,
        };
        assert_eq!(parse(line.as_bytes()), [mount]);
    }
}
