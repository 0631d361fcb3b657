//! The flags that put a store in a bucket.

use std::path::Path;

use anyhow::Result;

use super::error::{About, about, wrong_call};
use crate::base::text;
use crate::disk::Disk;
use crate::s3::{self, Address, BucketOptions};
use crate::store::StoreConfig;

/// Where a store's bucket is, and how it is used.
#[derive(clap::Args, Clone, Debug, Default, PartialEq, Eq)]
#[command(next_help_heading = "A store in a bucket (its directory remembers these)")]
pub struct BucketFlags {
    /// Keep the data in this bucket, with the keys and the server in the AWS_* variables or profile
    // Clap would repeat a wrong value, and people do put secrets in addresses.
    #[arg(long, value_name = "s3://BUCKET/PREFIX")]
    remote: Option<String>,
    /// The most data to keep in the directory [default: 10G, or half of the disk's free space]
    #[arg(long, value_name = "SIZE", value_parser = cache_size)]
    cache_size: Option<u64>,
    /// Where data is durable when fsync returns [default: bucket]
    #[arg(long, ignore_case = true, value_name = "WHERE")]
    fsync: Option<Durable>,
    /// How long a request is tried before a read fails [default: 30s]
    #[arg(long, value_name = "DURATION", value_parser = timeout_seconds)]
    remote_timeout: Option<u64>,
    /// How long deleted data stays in the bucket, for readers that lag [default: 10m]
    #[arg(long, value_name = "DURATION", value_parser = seconds)]
    grace: Option<u64>,
    /// The most bytes a second to upload, such as 10M, or 0 for no limit [default: 0]
    #[arg(long, value_name = "SIZE", value_parser = parse_rate)]
    bwlimit: Option<u64>,
    /// Without keys in the variables, ask the cloud for those of this machine or container
    #[arg(long)]
    instance_credentials: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
enum Durable {
    Local,
    Bucket,
}

/// A bare number may be larger than any duration, as in a grace that is never to end.
pub fn seconds(text: &str) -> Result<u64, String> {
    text.parse()
        .or_else(|_| Ok(text::parse_duration(text)?.as_secs()))
}

pub fn timeout_seconds(text: &str) -> Result<u64, String> {
    match seconds(text)? {
        seconds @ 1..=86_400 => Ok(seconds),
        _ => Err("give it from 1s to 24h".into()),
    }
}

/// rsync reads a bare number as KiB, and here it would make a transfer crawl.
pub fn parse_rate(text: &str) -> Result<u64, String> {
    let lower = text.trim().to_ascii_lowercase();
    match text::parse_size(lower.strip_suffix("/s").unwrap_or(&lower))? {
        1..10_000 if !lower.contains('k') => Err("it is in bytes; write a unit, as in 500K".into()),
        rate => Ok(rate),
    }
}

pub fn cache_size(text: &str) -> Result<u64, String> {
    let size = text::parse_size(text)?;
    if size < BucketOptions::LEAST_CACHE {
        let least = text::exact_size(BucketOptions::LEAST_CACHE);
        return Err(format!("give it at least {least}"));
    }
    Ok(size)
}

impl BucketFlags {
    /// Also refuses flags that make no sense. `has_bucket` is about the store that is there.
    pub fn address(&self, has_bucket: bool) -> Result<Option<Address>> {
        if self.remote.is_none() && !has_bucket && *self != BucketFlags::default() {
            let advice = "add --remote, or leave them out";
            return Err(wrong_call(format!(
                "these flags are for a store in a bucket; {advice}"
            )));
        }
        let address = self.remote.as_deref().map(str::parse).transpose();
        address.map_err(|why| wrong_call(format!("--remote is malformed; {why}")))
    }

    /// For a new directory.
    pub fn remote(&self, store: &Path, directory: &dyn Disk) -> Result<Option<BucketOptions>> {
        let named = self.named(store, directory)?;
        let connected = named.map(BucketOptions::with_connection).transpose();
        connected.about(store)
    }

    fn named(&self, store: &Path, directory: &dyn Disk) -> Result<Option<BucketOptions>> {
        let Some(address) = self.address(true)? else {
            return Ok(None);
        };
        let space = directory
            .capacity()
            .map_err(|error| about(store, text::cause(&error)))?;
        Ok(Some(self.over(BucketOptions::new(address, space.free))))
    }

    /// For a directory that holds a store. Its bucket may have been copied to another address.
    pub fn update(&self, store: &Path, directory: &dyn Disk) -> Result<()> {
        if *self == BucketFlags::default() {
            return Ok(());
        }
        // The repair of damaged settings needs the bucket's address first.
        let config = StoreConfig::read_or_copy(directory).about(store)?;
        if !config.has_bucket {
            let advice = "use an empty directory with --remote, and copy or push the data there";
            return Err(about(
                store,
                format_args!("it was made without a bucket; {advice}"),
            ));
        }
        let old = BucketOptions::of(directory).about(store)?;
        let named = self.named(store, directory)?;
        let remote = match (old, named) {
            (Some(old), Some(BucketOptions { address, .. })) => {
                self.over(BucketOptions { address, ..old })
            }
            (Some(only), None) | (None, Some(only)) => self.over(only),
            (None, None) => return Err(about(store, s3::Error::NoAddress)),
        };
        s3::redirect(directory, &config, remote).about(store)
    }

    fn over(&self, base: BucketOptions) -> BucketOptions {
        BucketOptions {
            cache_size: self.cache_size.unwrap_or(base.cache_size),
            timeout_seconds: self.remote_timeout.unwrap_or(base.timeout_seconds),
            grace_seconds: self.grace.unwrap_or(base.grace_seconds),
            fsync_is_local: self
                .fsync
                .map_or(base.fsync_is_local, |it| it == Durable::Local),
            instance_credentials: self.instance_credentials || base.instance_credentials,
            upload_limit: self.bwlimit.unwrap_or(base.upload_limit),
            ..base
        }
    }
}
