//! Which set-id bits a caller's change takes away. The kernel leaves that to us, because otherwise
//! every write would cost it a further request.

use fuser::Request;

use crate::fs::Inode;

/// After a write, truncation or change of owner that the kernel says must drop privileges.
pub fn lost_by_change(caller: &Request, inode: &Inode) -> u32 {
    let group_may_run = inode.mode & libc::S_IXGRP != 0;
    let group = if group_may_run {
        libc::S_ISGID
    } else {
        lost_outside_group(caller, inode)
    };
    inode.mode & (libc::S_ISUID | group)
}

/// The set-group-id bit, if the caller is neither root nor in the inode's group.
pub fn lost_outside_group(caller: &Request, inode: &Inode) -> u32 {
    let keeps_it =
        || is_root(caller) || caller.gid() == Some(inode.gid) || has_group(caller.pid(), inode.gid);
    if inode.mode & libc::S_ISGID == 0 || keeps_it() {
        0
    } else {
        libc::S_ISGID
    }
}

pub fn is_root(caller: &Request) -> bool {
    caller.uid() == Some(0)
}

/// A request names only the caller's main group.
fn has_group(pid: u32, gid: u32) -> bool {
    let status = std::fs::read(format!("/proc/{pid}/status")).unwrap_or_default();
    let status = String::from_utf8_lossy(&status);
    let groups = status.lines().find_map(|line| line.strip_prefix("Groups:"));
    groups.is_some_and(|groups| {
        groups
            .split_whitespace()
            .any(|group| group.parse() == Ok(gid))
    })
}
