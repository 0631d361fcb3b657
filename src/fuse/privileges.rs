//! Which set-id bits a caller's change takes away. The kernel leaves that to us, because otherwise
//! every write would cost it a further request.

use fuser::Request;

use crate::fs::Inode;

/// The process that a request comes from.
#[derive(Clone, Copy)]
pub struct Caller {
    uid: Option<u32>,
    gid: Option<u32>,
    pid: u32,
}

impl From<&Request> for Caller {
    fn from(request: &Request) -> Caller {
        Caller {
            uid: request.uid(),
            gid: request.gid(),
            pid: request.pid(),
        }
    }
}

impl Caller {
    pub fn is_root(self) -> bool {
        self.uid == Some(0)
    }

    pub fn unless_root(self) -> Option<Caller> {
        (!self.is_root()).then_some(self)
    }

    /// After a write, truncation or change of owner that the kernel says must drop privileges.
    pub fn lost_by_change(self, inode: &Inode) -> u32 {
        let group_may_run = inode.mode & libc::S_IXGRP != 0;
        let group = if group_may_run {
            libc::S_ISGID
        } else {
            self.lost_outside_group(inode)
        };
        inode.mode & (libc::S_ISUID | group)
    }

    /// The set-group-id bit, if the caller is neither root nor in the inode's group.
    pub fn lost_outside_group(self, inode: &Inode) -> u32 {
        let keeps_it =
            || self.is_root() || self.gid == Some(inode.gid) || self.has_group(inode.gid);
        if inode.mode & libc::S_ISGID == 0 || keeps_it() {
            0
        } else {
            libc::S_ISGID
        }
    }

    /// A request names only the caller's main group.
    fn has_group(self, gid: u32) -> bool {
        let status = std::fs::read(format!("/proc/{}/status", self.pid)).unwrap_or_default();
        let status = String::from_utf8_lossy(&status);
        let groups = status.lines().find_map(|line| line.strip_prefix("Groups:"));
        groups.is_some_and(|groups| {
            groups
                .split_whitespace()
                .any(|group| group.parse() == Ok(gid))
        })
    }
}
