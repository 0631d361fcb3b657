//! Uploads the packs again that the bucket has lost and the cache still has whole.

use super::cache;
use super::tiers::PackStamps;
use crate::base::Result;
use crate::disk::{Disk, unless_bad_sector};
use crate::pack::PackId;
use crate::pack::record::{Context, Record};
use crate::s3::address::Object;
use crate::s3::client::{Client, Expect};
use crate::s3::stamp::{Listing, Stamp};

/// For a writer that has the lease, and a `listing` of all packs. That then has what was uploaded.
pub fn put_back(
    client: &Client,
    directory: &dyn Disk,
    salt: [u8; 16],
    recorded: &PackStamps,
    listing: &mut Listing,
) -> Result<()> {
    for copy in cache::whole_packs(directory)? {
        let object = Object::Pack(copy.pack);
        let is_intact = |recorded: &&Stamp| {
            let found = listing.get(&object);
            !copy.is_set_aside && found.is_some_and(|found| recorded.may_be(found))
        };
        if let Some(recorded) = recorded.get(&copy.pack).filter(|it| !is_intact(it)) {
            let file = directory.open(&copy.name)?;
            let mut bytes = vec![0; file.size()? as usize];
            let size = bytes.len() as u64;
            if unless_bad_sector(file.read_at(&mut bytes, 0))?.is_some()
                && size >= recorded.size
                && is_sound(copy.pack, &bytes, directory, salt)
            {
                let tag = client.put(&object.name(), bytes.into(), Expect::Anything)?;
                listing.insert(object, Stamp::new(size, Some(&tag)));
                let pack = copy.pack;
                tracing::warn!(
                    "the bucket had lost or changed {pack}, and has it again from the cache"
                );
            }
        }
        if copy.is_set_aside {
            directory.remove(&copy.name)?;
        }
    }
    Ok(())
}

/// Whether the bytes are sound records of this pack, from the first to the last.
fn is_sound(pack: PackId, mut bytes: &[u8], directory: &dyn Disk, salt: [u8; 16]) -> bool {
    let mut context = Context {
        cipher: directory.cipher(),
        salt,
        at: pack.start(),
    };
    while let Some(len) = context.length(bytes, bytes.len() as u64)
        && Record::parse(bytes[..len].to_vec(), &context).is_some()
    {
        bytes = &bytes[len..];
        context.at.offset += len as u64;
    }
    bytes.is_empty()
}
