//! Where a mount listens, and who is at the other end of a connection.

use std::io;
use std::os::fd::{AsFd, FromRawFd, OwnedFd, RawFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixStream};

use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};

use super::mounts::Mount;

/// The socket's name in the store's directory.
pub const FILE: &str = "control";

/// The address of a mount that has no socket in its store.
pub fn abstract_address(mount: &Mount) -> io::Result<SocketAddr> {
    SocketAddr::from_abstract_name(format!("dedupfs/{}", mount.device))
}

pub fn peer_uid(stream: &UnixStream) -> io::Result<u32> {
    Ok(getsockopt(stream, PeerCredentials)?.uid())
}

/// The process at the other end of a socket. It can be waited for, whoever its parent is.
pub struct PeerProcess(OwnedFd);

impl PeerProcess {
    /// `None` if it is in another namespace, or the kernel is older than 5.3.
    pub fn of(stream: &UnixStream) -> Option<PeerProcess> {
        let pid = getsockopt(stream, PeerCredentials).ok()?.pid();
        // SAFETY: the call takes only numbers.
        let fd = unsafe { libc::syscall(libc::SYS_pidfd_open, pid, 0) };
        // SAFETY: the call has just made this descriptor, so nothing else owns it.
        (fd >= 0).then(|| PeerProcess(unsafe { OwnedFd::from_raw_fd(fd as RawFd) }))
    }

    /// Gives up after a minute.
    pub fn await_exit(&self) {
        let mut exit = [PollFd::new(self.0.as_fd(), PollFlags::POLLIN)];
        let _ = poll(&mut exit, 60_000_u16);
    }
}
