//! Moves a read-only store from one published state to the next.

use std::sync::Arc;

use super::client::Client;
use super::manifest::{self, Level, Manifest};
use super::mirror::{self, Notice};
use super::packs::Tiers;
use super::root::State;
use crate::base::Result;
use crate::store::Store;

/// What a read-only store remembers between states.
pub struct Follower {
    client: Arc<Client>,
    tiers: Arc<Tiers>,
    /// The number of the state that readers see, of which `manifest` is the manifest.
    shown: Option<u64>,
    pub manifest: Manifest,
    /// Whether a failure may have left parts of a later state in the database.
    is_in_doubt: bool,
}

impl Follower {
    pub fn new(
        client: Arc<Client>,
        tiers: Arc<Tiers>,
        shown: Option<&State>,
        mut manifest: Manifest,
    ) -> Follower {
        manifest.forget_changes();
        Follower {
            client,
            tiers,
            shown: shown.map(|state| state.number),
            manifest,
            is_in_doubt: false,
        }
    }

    pub fn is_behind(&self, state: &State) -> bool {
        self.shown < Some(state.number)
    }

    /// Shows `state` all at once. What `notice` hears before a failure takes effect with the next
    /// success.
    pub fn advance(&mut self, store: &Store, state: &State, notice: &mut Notice) -> Result<()> {
        let update = manifest::update(&*self.client, &self.manifest, state)?;
        let pages = if self.is_in_doubt {
            update.manifest.pages(Level::Rows).collect()
        } else {
            update.changed_pages()
        };
        self.is_in_doubt = true;
        mirror::stage(&self.client, store.followed_database(), pages, notice)?;

        // Readers of the old rows and of the new must both find their packs.
        self.tiers.add_uploaded(update.added_packs().collect());
        store.reader().note_removals();
        store.followed_database().install_staged()?;
        store.reader().note_removals();
        let removed = update.removed_packs(&self.manifest);
        self.tiers.forget_uploaded(&removed);

        self.shown = Some(state.number);
        self.manifest = update.manifest;
        self.manifest.forget_changes();
        self.is_in_doubt = false;
        Ok(())
    }
}
