//! The flags with which mounts of one bucket share their caches.

use std::fs::File;
use std::io::Read;
use std::net::TcpListener;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Result;

use super::error::{about, unusable, wrong_call};
use crate::base::text::{self, printable};
use crate::s3::Bucket;
use crate::s3::peers::{self, channel::Key};

const MOST_PEERS: usize = 32;
/// Whoever has seen a handshake can try guesses at it with no limit.
const SHORTEST_SECRET: usize = 16;
const LONGEST_SECRET: usize = 4096;

/// Which other mounts this one shares its cache with.
#[derive(clap::Args)]
#[command(next_help_heading = "Sharing a bucket's cache with other mounts")]
pub struct PeerFlags {
    /// Let other mounts read this one's cache, at an address such as 0.0.0.0:7400
    #[arg(long, value_name = "ADDRESS", value_parser = address, requires = "peer_secret_file")]
    peer_listen: Option<String>,
    /// Ask the mount at HOST:PORT before the bucket. Give it once for each
    #[arg(long, value_name = "ADDRESS", value_parser = address, requires = "peer_secret_file")]
    peer: Vec<String>,
    /// A file with at least 16 random bytes or characters, the same for all of them
    #[arg(long, value_name = "FILE")]
    peer_secret_file: Option<PathBuf>,
}

/// The flags, with all that can be checked before the store is opened.
pub struct Sharing {
    secret: Vec<u8>,
    listener: Option<TcpListener>,
    peers: Vec<String>,
}

fn address(text: &str) -> Result<String, &'static str> {
    let is_host = |host: &str| match host.strip_prefix('[') {
        Some(_) => text.trim().parse::<std::net::SocketAddr>().is_ok(),
        None => {
            !host.is_empty()
                && host
                    .chars()
                    .all(|it| it.is_alphanumeric() || "-._".contains(it))
        }
    };
    match text.trim().rsplit_once(':') {
        Some((host, port)) if is_host(host) && matches!(port.parse::<u16>(), Ok(1..)) => {
            Ok(text.trim().into())
        }
        _ => Err("write HOST:PORT, such as 10.0.0.2:7400 or [fd00::2]:7400"),
    }
}

impl PeerFlags {
    pub fn prepare(&self, has_bucket: bool) -> Result<Option<Sharing>> {
        let Some(file) = &self.peer_secret_file else {
            return Ok(None);
        };
        let mut peers = self.peer.clone();
        peers.sort();
        peers.dedup();
        if !has_bucket {
            let why =
                "only mounts of a bucket share caches; add --remote, or leave out the --peer flags";
            return Err(wrong_call(why));
        } else if peers.len() > MOST_PEERS {
            return Err(wrong_call(format!(
                "there are too many peers; name up to {MOST_PEERS}"
            )));
        }
        let secret = read_secret(file)?;
        let listen = |address: &String| {
            TcpListener::bind(address).map_err(|error| {
                let cause = text::cause(&error);
                about(
                    address.as_ref(),
                    format_args!("{cause}; choose a free port of this machine"),
                )
            })
        };
        Ok(Some(Sharing {
            secret,
            listener: self.peer_listen.as_ref().map(listen).transpose()?,
            peers,
        }))
    }
}

impl Sharing {
    pub fn start(self, bucket: &Arc<Bucket>, salt: &[u8; 16]) -> Result<()> {
        Ok(peers::start(
            bucket,
            Key::new(&self.secret, salt),
            self.listener,
            &self.peers,
        )?)
    }
}

/// What an editor adds around it is no part of it.
fn read_secret(path: &Path) -> Result<Vec<u8>> {
    let file = File::open(path).map_err(|error| unusable(path, &error))?;
    let mut bytes = Vec::new();
    let read = (&file)
        .take(LONGEST_SECRET as u64 + 1)
        .read_to_end(&mut bytes);
    read.map_err(|error| unusable(path, &error))?;
    if (bytes.starts_with(b"\xff\xfe") || bytes.starts_with(b"\xfe\xff")) && bytes.contains(&0) {
        return Err(about(
            path,
            "it is UTF-16, and would not match the others' secret; save it as UTF-8",
        ));
    }
    let secret = bytes
        .strip_prefix("\u{feff}".as_bytes())
        .unwrap_or(&bytes)
        .trim_ascii();
    if secret.len() < SHORTEST_SECRET || bytes.len() > LONGEST_SECRET {
        let advice = "make one with `head -c 32 /dev/urandom | base64`";
        let limits = format!("{SHORTEST_SECRET} to {LONGEST_SECRET} bytes");
        return Err(about(
            path,
            format_args!("a secret must have {limits}; {advice}"),
        ));
    }
    if file.metadata().is_ok_and(|found| found.mode() & 0o004 != 0) {
        tracing::warn!(
            "every user can read {}, and with it the cache; chmod it 600",
            printable(path)
        );
    }
    Ok(secret.to_vec())
}
