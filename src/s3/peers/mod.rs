//! Lets mounts of one bucket read from each other's caches.
//!
//! Each mount asks its peers what they hold, and takes a block from one that has it. A block that
//! none has is fetched by its *owner*, which all choose alike from those that are answering. So
//! mounts that want it at the same moment cost the bucket one request.

pub mod channel;
mod client;
mod server;

use std::io;
use std::net::TcpListener;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::pack::PackId;
use crate::s3::Bucket;
use channel::Key;

/// What a peer gets for a whole exchange, including its own request to the bucket.
const PATIENCE: Duration = Duration::from_secs(2);
/// An inventory has the packs that were used last, up to this many.
const MOST_PACKS: usize = 16 << 10;

#[derive(Debug, Serialize, Deserialize)]
pub enum Question {
    /// With the hash of the last answer, which is not repeated.
    Inventory([u8; 32]),
    Blocks {
        pack: PackId,
        first: u64,
        len: u64,
        may_download: bool,
    },
}

/// A random number for this mount, by which owners are chosen.
type Member = u64;

/// Returns once each peer has answered or failed. Their threads last as long as the process.
pub fn start(
    bucket: &Arc<Bucket>,
    key: Key,
    listener: Option<TcpListener>,
    addresses: &[String],
) -> io::Result<()> {
    let us: Member = getrandom::u64().map_err(io::Error::other)?;
    let client = client::Client::new(key, listener.as_ref().map(|_| us), addresses);
    if let Some(listener) = listener {
        server::start(listener, bucket.clone(), key, us, client.clone())?;
    }
    client.start()?;
    bucket.share_with(client);
    Ok(())
}
