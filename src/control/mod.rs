//! How a command talks to a running mount.
//!
//! A writable mount listens on a socket in its store, which only the owner can enter. A read-only
//! one must leave the store alone, and listens on an abstract socket named after its device. So does
//! one whose store cannot hold a socket, as on exFAT. Both ends check who the other is.

mod client;
pub mod message;
pub mod mounts;
pub mod request;
mod server;
mod socket;

pub use client::{Client, Error};
pub use request::Request;
pub use server::Server;
