//! What a repair does when the root or the manifest is lost, so that no state can be read.
//!
//! A lost root gives way to one whose manifest does not exist. So until the repair has published a
//! state, all others refuse the bucket, and a repair that was interrupted finds the same loss again.
//! The new manifest is made from a listing. It sets aside every object that it has no use for.

use std::collections::BTreeMap;
use std::io;

use super::address::Object;
use super::attach::{Attachment, DATABASE_CACHE};
use super::client::Expect;
use super::error::Error;
use super::lease::Tags;
use super::listing;
use super::lost_root::root_or_loss;
use super::manifest::Manifest;
use super::packs;
use super::remote_state::SyncStatus;
use super::root::{self, Root, UNSEEN_EPOCHS};
use super::stamp::{Listing, Stamp};
use crate::disk::is_bad_sector;
use crate::meta::{self, ALL, Meta, RowsExt};
use crate::pack::{LocalPacks, PackId, catalog};
use crate::store::journal::{log, recovery};
use crate::store::{self, Backend, Result};

/// The size of each of some packs.
type PackSizes = BTreeMap<PackId, u64>;

impl Attachment {
    /// Returns the root, after replacing one that is lost or that later objects show to be older.
    pub(super) fn mend_root(&mut self) -> Result<Root> {
        let listing = self.client.list()?;
        let tag = self.client.get(root::NAME)?.map(|(_, tag)| tag);
        let mut last_epoch =
            listing::last_epoch(&listing).max(self.remote_state.last_known_epoch());
        let how = match root_or_loss(&self.config, &self.client)? {
            Ok(root) if !self.is_outlived(&root, &listing) => return Ok(root),
            Ok(root) => {
                self.adopt_settings(&root)?;
                last_epoch = last_epoch.max(root.epoch);
                "an older version"
            }
            Err(Error::Missing(_)) => "missing",
            // What has no tag is a proxy's page, and may hide a sound root.
            Err(loss) if tag.as_deref() == Some("") => return Err(loss.into()),
            Err(_) => "damaged",
        };
        self.refuse_if_replaced(&listing)?;

        let tags = Tags::probe(&self.client)?;
        let claim = getrandom::u64().map_err(io::Error::other)?;
        self.remote_state.claims.push(claim);
        self.remote_state.write(&*self.directory)?;
        let root = Root::of_lost_state(&self.config, last_epoch + UNSEEN_EPOCHS, claim)?;
        let expect = tag.as_deref().map_or(Expect::Nothing, |it| tags.expect(it));
        (self.client).put(root::NAME, root.to_bytes(&self.client)?, expect)?;
        self.mended.push(format!("the bucket's root was {how}"));
        Ok(root)
    }

    /// Whether the root is older than the other objects. Where all of the bucket is older than the
    /// directory, its state may be the best that is left.
    fn is_outlived(&self, root: &Root, listing: &Listing) -> bool {
        root.epoch < listing::last_epoch(listing)
            || (self.is_newer_than(root) && listing.keys().any(|&object| root.precedes(object)))
    }

    /// A later writer has given the ids of the directory's unpublished chunks to others. A rebuild
    /// would take them for garbage, where a read-only mount still shows their files.
    fn refuse_if_replaced(&self, listing: &Listing) -> Result<()> {
        let local = LocalPacks::list_in(&*self.directory, PackId(0))?;
        if let Some(&last) = local.iter().max().filter(|_| self.is_ahead())
            && listing::last_pack(listing, Object::Pack(last).epoch() + 1).is_some()
            && self.current_catalog(listing)?.is_none()
        {
            return Err(Error::Replaced(self.client.address.clone()).into());
        }
        Ok(())
    }

    /// For the holder of the lease: makes a manifest with no pages. If the directory has no rows to
    /// fill it with, it is left without a database, so that the repair rebuilds one from the packs.
    pub(super) fn salvage_manifest(&mut self, root: &Root) -> Result<Manifest> {
        self.adopt_settings(root)?;
        if !self.is_ahead() && self.config.has_log {
            log::create(&*self.directory)?;
        }
        let listing = self.client.list()?;
        let needed = match self.current_catalog(&listing)? {
            Some(catalog) => catalog,
            None => {
                self.give_up_rows()?;
                self.all_packs(&listing)?
            }
        };
        let mut manifest = Manifest::default();
        let local = LocalPacks::list_in(&*self.directory, PackId(0))?;
        for (pack, size) in needed {
            let listed = listing.get(&Object::Pack(pack)).map(|stamp| stamp.size);
            if listed.is_some() || !local.contains(&pack) {
                manifest.add_pack(pack, Stamp::untagged(size.max(listed.unwrap_or(0))));
            }
        }
        let mut names = Vec::new();
        for (object, stamp) in listing {
            if !matches!(object, Object::Pack(pack) if manifest.has_pack(pack)) {
                manifest.set_aside(object, stamp.size);
                names.push(object.name());
            }
        }
        if !names.is_empty() {
            tracing::warn!(
                "these objects of {} are not needed after the repair, and stay until you delete them: {}",
                self.client.address,
                names.join(" ")
            );
        }
        self.mended
            .push("the bucket's manifest was lost, and is made anew".into());
        Ok(manifest)
    }

    /// Sets the database aside, so that the repair rebuilds it.
    pub(super) fn give_up_rows(&mut self) -> Result<()> {
        if let Some(name) = meta::set_aside(&*self.directory)? {
            let what = format!("the directory lacked the newest rows; its database is now {name}");
            self.mended.push(what);
        }
        Ok(self.directory.sync_dir("")?)
    }

    /// The packs that the directory's rows know. `None` unless those rows can be read, and no pack
    /// in the bucket is newer.
    fn current_catalog(&self, listing: &Listing) -> Result<Option<PackSizes>> {
        // It may have stopped halfway between two states.
        if self.remote_state.status == SyncStatus::Behind {
            return Ok(None);
        }
        match self.read_catalog() {
            Ok((next, packs)) => Ok((listing::last_pack(listing, 0) < Some(next)).then_some(packs)),
            Err(store::Error::Metadata(_)) => Ok(None),
            Err(store::Error::Io(error)) if is_bad_sector(&error) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Also returns the first pack that the rows have not come to.
    fn read_catalog(&self) -> Result<(PackId, PackSizes)> {
        let meta = Meta::open(self.directory.clone(), meta::FILE, false, DATABASE_CACHE)?;
        if self.is_ahead() {
            let backend = Backend::local(self.directory.clone());
            recovery::replay(&backend, &meta, self.config.salt)?;
        }
        let rows = meta.read();
        let mut packs = PackSizes::new();
        rows.scan(&catalog::entries(), ALL, |pack, entry| {
            packs.insert(PackId(pack), entry.size);
            Ok(true)
        })?;
        let totals = rows.get(&catalog::totals())?.unwrap_or_default();
        Ok((totals.next_pack, packs))
    }

    /// Those in the bucket, and those of which the cache may have the last copy.
    fn all_packs(&self, listing: &Listing) -> Result<PackSizes> {
        let mut all = PackSizes::new();
        for (&object, stamp) in listing {
            if let Object::Pack(pack) = object {
                all.insert(pack, stamp.size);
            }
        }
        for copy in packs::whole_packs(&*self.directory)? {
            let size = self.directory.open(&copy.name)?.size()?;
            all.entry(copy.pack).or_insert(size);
        }
        Ok(all)
    }
}
