//! How a command talks to a running mount.
//!
//! A writable mount listens on a socket in its store, which only the owner can enter. A read-only
//! one must leave the store alone, and listens on an abstract socket named after its device. Both
//! ends check who the other is.

mod client;
pub mod message;
pub mod mounts;
mod server;

use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixStream};

use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};

pub use client::{Answer, Client};
pub use message::Request;
pub use server::Server;

const SOCKET: &str = "control";

fn address_of(mount: &mounts::Mount) -> io::Result<SocketAddr> {
    SocketAddr::from_abstract_name(format!("dedupfs/{}", mount.device))
}

fn peer_uid(stream: &UnixStream) -> io::Result<u32> {
    Ok(getsockopt(stream, PeerCredentials)?.uid())
}
