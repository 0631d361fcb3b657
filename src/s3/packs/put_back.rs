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
/// Where the recorded tags are lost, it `compares_bytes` in their place.
pub fn put_back(
    client: &Client,
    directory: &dyn Disk,
    salt: [u8; 16],
    recorded: &PackStamps,
    listing: &mut Listing,
    compares_bytes: bool,
) -> Result<()> {
    for copy in cache::whole_packs(directory)? {
        let (pack, object) = (copy.pack, Object::Pack(copy.pack));
        let both = recorded.get(&pack).zip(listing.get(&object));
        let seems_intact = !copy.is_set_aside && both.is_some_and(|(it, found)| it.may_be(found));
        if let Some(recorded) = recorded
            .get(&pack)
            .filter(|_| compares_bytes || !seems_intact)
        {
            let file = directory.open(&copy.name)?;
            let mut bytes = vec![0; file.size()? as usize];
            let size = bytes.len() as u64;
            if unless_bad_sector(file.read_at(&mut bytes, 0))?.is_some()
                && size >= recorded.size.max(1)
                && sound_length(pack, &bytes, client, salt) == size
                && !(seems_intact
                    && size == recorded.size
                    && client.get_range(object, 0..size)?.0 == bytes)
            {
                let tag = client.put(&object.name(), bytes.into(), Expect::Anything)?;
                listing.insert(object, Stamp::new(size, Some(&tag)));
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

/// How many of the bytes, from the first on, are sound records of this pack.
pub fn sound_length(pack: PackId, mut bytes: &[u8], client: &Client, salt: [u8; 16]) -> u64 {
    let mut context = Context {
        cipher: client.cipher.clone(),
        salt,
        at: pack.start(),
    };
    while let Some(len) = (context.lengths(bytes, bytes.len() as u64).into_iter())
        .find(|&len| Record::parse(bytes[..len].to_vec(), &context).is_some())
    {
        bytes = &bytes[len..];
        context.at.offset += len as u64;
    }
    context.at.offset
}
