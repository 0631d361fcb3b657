//! Empty files beside the packs, each named after a master key that a removal has started.
//!
//! Settings from before a removal are sound and well signed. If they were put back, newer data would
//! seem damaged, and new data would be sealed with a key that the removed password opens. The marks
//! show that they are outdated. In a bucket, the root does that.

use crate::base::Result;
use crate::crypto::{Cipher, SealingKey};
use crate::disk::{Disk, if_present};
use crate::pack::DIRECTORY;

const PREFIX: &str = "key-";

fn name_of(key: &SealingKey) -> String {
    format!("{PREFIX}{}", key.name())
}

/// Makes a key's mark, unless it is there. Settings that lack the key are refused from then on.
pub(super) fn make(disk: &dyn Disk, key: &SealingKey) -> Result<()> {
    let path = format!("{DIRECTORY}/{}", name_of(key));
    if if_present(disk.open(&path))?.is_none() {
        disk.create(&path)?;
        disk.sync_dir(DIRECTORY)?;
    }
    Ok(())
}

/// The paths of the marks whose keys `cipher` lacks.
pub(super) fn unknown(disk: &dyn Disk, cipher: &Cipher) -> Result<Vec<String>> {
    let known: Vec<String> = cipher.keys().map(name_of).collect();
    let names = if_present(disk.list(DIRECTORY))?.unwrap_or_default();
    let is_unknown = |name: &String| name.starts_with(PREFIX) && !known.contains(name);
    let unknown = names.into_iter().filter(is_unknown);
    Ok(unknown.map(|name| format!("{DIRECTORY}/{name}")).collect())
}
