//! Lets mounts of one bucket read from each other's caches.
//!
//! Each mount asks its peers what they hold, and takes a block from one that has it. A block that
//! none has is fetched by its *owner*, which all choose alike from those that are answering. So
//! mounts that want it at the same moment cost the bucket one request.

pub mod channel;
mod client;
mod protocol;
mod server;

use std::io;
use std::net::TcpListener;
use std::sync::Arc;

use super::bucket::Bucket;
use channel::Key;
use protocol::Member;
pub use protocol::Question;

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
        server::start(listener, bucket.fetcher().clone(), key, us, client.clone())?;
    }
    client.start()?;
    bucket.share_with(client);
    Ok(())
}
