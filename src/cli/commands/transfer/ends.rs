//! The ends of a transfer that have been started. Each is waited for, however the transfer went.

use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::thread;
use std::time::Duration;

use anyhow::Result;

use super::bar::TransferBar;
use crate::base::progress::Progress;
use crate::cli::address::Address;
use crate::cli::endpoint::Endpoint;
use crate::cli::relay::Traffic;

const POLL: Duration = Duration::from_millis(20);

/// The ends, each with its address.
#[derive(Default)]
pub struct Ends<'a>(Vec<(&'a Address, Endpoint)>);

/// What is known once all ends have finished.
pub struct Finished {
    /// The first failure.
    pub result: Result<()>,
    pub has_made_a_store: bool,
    /// What went to and came from an end that is an `s3://` address.
    pub bucket_traffic: Option<Traffic>,
}

impl<'a> Ends<'a> {
    /// Returns the end's stream.
    pub fn add(&mut self, address: &'a Address, endpoint: Endpoint) -> Result<UnixStream> {
        let stream = endpoint.stream.try_clone();
        self.0.push((address, endpoint));
        Ok(stream?)
    }

    pub fn finish(self) -> Finished {
        for (_, endpoint) in &self.0 {
            let _ = endpoint.stream.shutdown(Shutdown::Both);
        }
        let mut finished = Finished {
            result: Ok(()),
            has_made_a_store: self.0.iter().any(|(_, endpoint)| endpoint.is_new),
            bucket_traffic: None,
        };
        for (address, endpoint) in self.0 {
            show_last_uploads(&endpoint);
            let bucket = endpoint.bucket.clone();
            let ended = endpoint.finish(address);
            finished.result = finished.result.and(ended);
            if let Some(bucket) = bucket.filter(|_| address.bucket.is_some()) {
                finished.bucket_traffic = Some(Traffic {
                    sent: bucket.uploaded_bytes(),
                    received: bucket.downloaded_bytes(),
                });
            }
        }
        finished
    }
}

/// When the stream ends, up to a cache full of packs has yet to reach the bucket.
fn show_last_uploads(endpoint: &Endpoint) {
    let Some(bucket) = &endpoint.bucket else {
        return;
    };
    if bucket.waiting_bytes() == 0 {
        return;
    }
    let counted = bucket.clone();
    let bar = TransferBar::new(move || counted.sent_bytes());
    let before = bucket.uploaded_bytes();
    bar.begin("uploading the rest", bucket.waiting_bytes());
    while endpoint.is_busy() {
        let total = bucket.uploaded_bytes() - before + bucket.waiting_bytes();
        bar.set_share(total.min(bucket.sent_bytes() - before), total);
        thread::sleep(POLL);
    }
}
