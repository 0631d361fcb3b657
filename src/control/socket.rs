//! Where a mount listens, and who is at the other end of a connection.

use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixStream};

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
