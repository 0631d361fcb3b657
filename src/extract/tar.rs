//! Writes a snapshot's files as a tar archive in the pax format, with GNU's form of sparse files.

use std::collections::hash_map::{Entry, HashMap};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use tar::{Builder, EntryType, Header};

use super::error::Result;
use super::metadata::attributes;
use super::outflow::{Outflow, Part};
use super::report::Report;
use super::walk::{Node, Selection};
use crate::base::text::printable;
use crate::fs::{Ino, Inode, Time, extents};
use crate::repository::SnapshotTree;

const BLOCK: u64 = 512;
/// The most bytes of a name in a header.
const SHORT_NAME: usize = 100;

/// An archive in the making.
struct Archive<'a, W> {
    tree: &'a SnapshotTree<'a>,
    report: &'a Report,
    outflow: Outflow<'a, W>,
    /// The first path of each file that has several.
    firsts: HashMap<Ino, Vec<u8>>,
}

/// A header, and what does not fit in it.
struct Member {
    header: Header,
    extensions: Vec<(String, Vec<u8>)>,
}

pub fn to_archive(
    tree: &SnapshotTree,
    selection: &Selection,
    out: impl Write,
    report: &Report,
) -> Result<()> {
    let mut archive = Archive {
        tree,
        report,
        outflow: Outflow::new(tree, report, out),
        firsts: HashMap::new(),
    };
    selection.walk(tree, report, |node| archive.add(node).map(|()| true))?;
    archive.outflow.begin(Path::new(""))?;
    archive.outflow.push(Part::Zeros(2 * BLOCK))?;
    archive.outflow.finish()
}

impl<W: Write> Archive<'_, W> {
    fn add(&mut self, node: &Node) -> Result<()> {
        let Node {
            path,
            ino,
            ref inode,
            ..
        } = *node;
        let mut name = path.as_os_str().as_bytes().to_vec();
        let mut link = &inode.target[..];
        let mut kind = match inode.format() {
            libc::S_IFDIR => EntryType::Directory,
            libc::S_IFLNK => EntryType::Symlink,
            libc::S_IFCHR => EntryType::Char,
            libc::S_IFBLK => EntryType::Block,
            libc::S_IFIFO => EntryType::Fifo,
            libc::S_IFREG => EntryType::Regular,
            _ => {
                tracing::warn!("{} is a socket, which no archive holds", printable(path));
                return Ok(());
            }
        };
        name.extend(inode.is_dir().then_some(b'/'));
        if inode.links > 1 && !inode.is_dir() {
            match self.firsts.entry(ino) {
                Entry::Occupied(first) => (kind, link) = (EntryType::Link, first.into_mut()),
                Entry::Vacant(first) => drop(first.insert(name.clone())),
            }
        }
        let mut member = Member::new(kind, inode);
        member.set_name("linkpath", link);
        for (name, value) in attributes(self.tree, ino, inode)? {
            let name = String::from_utf8(name).map_err(|_| {
                io::Error::other("no archive holds an attribute whose name is not UTF-8")
            })?;
            member.extend(
                &format!(
                    "SCHILY.xattr.{}",
                    name.replace('%', "%25").replace('=', "%3D")
                ),
                value,
            );
        }
        let has_data = kind == EntryType::Regular;
        let mut map = Vec::new();
        if has_data && inode.mapped < inode.size {
            map = self.sparse_map(ino, inode)?;
            member.extend("GNU.sparse.major", "1");
            member.extend("GNU.sparse.minor", "0");
            member.extend(
                "GNU.sparse.name",
                std::mem::replace(&mut name, format!("GNUSparseFile.0/{ino}").into()),
            );
            member.extend("GNU.sparse.realsize", inode.size.to_string());
        }
        member.set_name("path", &name);
        let size = if has_data {
            map.len() as u64 + inode.mapped
        } else {
            0
        };

        self.outflow.begin(path)?;
        self.outflow
            .push(Part::Bytes([member.encode(size)?, map].concat()))?;
        if has_data {
            self.outflow.push_data(ino, inode.size, false)?;
            self.outflow
                .push(Part::Zeros(size.next_multiple_of(BLOCK) - size))?;
            self.report.count(1, 0);
        }
        Ok(())
    }

    /// The number of a file's stretches of data, and the offset and length of each, a line for each number.
    fn sparse_map(&self, ino: Ino, inode: &Inode) -> Result<Vec<u8>> {
        let mut stretches: Vec<(u64, u64)> = Vec::new();
        extents::visit(self.tree, ino, &(0..inode.size), |extent| {
            match stretches.last_mut() {
                Some((offset, len)) if *offset + *len == extent.offset => *len += extent.len,
                _ => stretches.push((extent.offset, extent.len)),
            }
            true
        })?;
        stretches.push((inode.size, 0));
        let mut map = format!("{}\n", stretches.len()).into_bytes();
        for (offset, len) in stretches {
            writeln!(map, "{offset}\n{len}")?;
        }
        map.resize(map.len().next_multiple_of(BLOCK as usize), 0);
        Ok(map)
    }
}

impl Member {
    fn new(kind: EntryType, inode: &Inode) -> Member {
        let mut header = Header::new_ustar();
        header.set_entry_type(kind);
        header.set_mode(inode.mode & 0o7777);
        header.set_uid(inode.uid.into());
        header.set_gid(inode.gid.into());
        header.set_mtime(inode.mtime.seconds.max(0) as u64);
        // A ustar header has these fields.
        let _ = header.set_device_major(libc::major(inode.device.into()));
        let _ = header.set_device_minor(libc::minor(inode.device.into()));
        let mut member = Member {
            header,
            extensions: Vec::new(),
        };
        member.extend("mtime", decimal(inode.mtime));
        member.extend("atime", decimal(inode.atime));
        member
    }

    fn extend(&mut self, key: &str, value: impl Into<Vec<u8>>) {
        self.extensions.push((key.into(), value.into()));
    }

    /// Sets the `path` or the `linkpath`.
    fn set_name(&mut self, key: &str, name: &[u8]) {
        let header = self.header.as_old_mut();
        let field = if key == "path" {
            &mut header.name
        } else {
            &mut header.linkname
        };
        let len = name.len().min(SHORT_NAME);
        field[..len].copy_from_slice(&name[..len]);
        if len < name.len() {
            self.extend(key, name);
        }
    }

    fn encode(mut self, size: u64) -> io::Result<Vec<u8>> {
        self.header.set_size(size);
        self.header.set_cksum();
        let mut builder = Builder::new(Vec::new());
        builder.append_pax_extensions(
            self.extensions
                .iter()
                .map(|(key, value)| (&key[..], &value[..])),
        )?;
        Ok([&builder.get_ref()[..], self.header.as_bytes()].concat())
    }
}

/// Seconds since 1970, with their fraction.
fn decimal(time: Time) -> String {
    let nanos = i128::from(time.seconds) * 1_000_000_000 + i128::from(time.nanos);
    let sign = if nanos < 0 { "-" } else { "" };
    format!(
        "{sign}{}.{:09}",
        nanos.abs() / 1_000_000_000,
        nanos.abs() % 1_000_000_000
    )
}
