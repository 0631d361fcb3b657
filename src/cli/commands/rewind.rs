//! `dedupfs rewind`.

use std::path::PathBuf;

use anyhow::Result;

use crate::base::text::size;
use crate::cli::address::Address;
use crate::cli::bucket_cache::CacheFlags;
use crate::cli::bucket_target::BucketTarget;
use crate::cli::context::Context;
use crate::cli::error::{About, about, wrong_call};
use crate::cli::output::Format;
use crate::cli::snapshots::parse_time;
use crate::fs::Time;
use crate::s3;

/// Make a store in a versioned bucket what it was before objects were deleted or overwritten
#[derive(clap::Args)]
#[command(after_help = "\
It deletes no version, so a rewind to a later time undoes it.

Example:
  dedupfs rewind s3://backups/host --to '2026-03-01 02:00'")]
pub struct Rewind {
    #[arg(value_name = "s3://BUCKET/PREFIX")]
    address: PathBuf,
    /// A time at which all was well. Without an offset it is local
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    to: Time,
    /// Say what would be put back and removed, and change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    cache: CacheFlags,
}

impl Rewind {
    pub fn run(self, context: &Context) -> Result<()> {
        let why = "only a bucket has versions; name it as s3://BUCKET/PREFIX, or see `dedupfs snapshot restore`";
        let address = Address::of_target(&self.address)?.bucket;
        let bucket = BucketTarget::new(&address.ok_or_else(|| wrong_call(why))?, &self.cache)?;
        let done = self.rewind(context, &bucket)?;
        let (restored, removed) = (done.restored_objects, done.removed_objects);
        let (bytes, time) = (size(done.restored_bytes), &done.time);
        if self.dry_run {
            let text = format!(
                "would go back to the root of {time}, put back {restored} objects ({bytes}) and remove {removed}\n"
            );
            return self.format.print(done, text);
        }
        if !bucket.check(context, None, &context.bar())?.report.clean {
            let why = format!(
                "it has the root of {time} again, but is damaged; see what `dedupfs fsck` finds, or try another time"
            );
            return Err(about(&bucket.name, why));
        }
        let text = format!(
            "went back to the root of {time}, put back {restored} objects ({bytes}) and removed {removed}\n"
        );
        self.format.print(done, context.unless_quiet(text))
    }

    fn rewind(&self, context: &Context, bucket: &BucketTarget) -> Result<s3::Rewound> {
        let name = &bucket.name;
        let time = jiff::Timestamp::new(self.to.seconds, self.to.nanos.try_into()?)?;
        let rewind = s3::Rewind::to(time, &bucket.options).about(name)?;
        let keys = rewind.config.keys.as_ref();
        let cipher = keys
            .map(|keys| context.passwords.cipher(name, keys))
            .transpose()?;
        if self.dry_run {
            return rewind.run(cipher, true, &context.bar()).about(name);
        }
        let caches = [bucket.cache(context, true)?, bucket.cache(context, false)?];
        let done = rewind.run(cipher, false, &context.bar());
        let done = done.map_err(|error| {
            about(
                name,
                format_args!("{error}; the store may be unusable until this is run again"),
            )
        })?;
        // They may have later rows and settings, which a writer would bring back.
        for cache in caches {
            cache.clear().about(&cache.path)?;
        }
        Ok(done)
    }
}
