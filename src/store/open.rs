//! Opens a store, which includes recovering it from a crash, and joins its parts.

use std::sync::Arc;

use super::chunks::{self, ChunkReader, ChunkStore};
use super::collector::Collector;
use super::config::StoreConfig;
use super::config_file::ConfigFile;
use super::descriptor::next_id;
use super::ids::ChunkIds;
use super::journal::{self, Journal, recovery};
use super::options::{Backend, Options};
use super::parts::Store;
use super::roster::Roster;
use super::space::Space;
use super::{jobs, leftovers, quota};
use crate::base::{Result, ignore_no_space};
use crate::meta::{self, Meta, RowsExt};
use crate::pack::{PackId, PackWriter, catalog, codec};

impl Store {
    pub fn open(backend: Backend, options: Options) -> Result<Store> {
        codec::limit_tables(options.memory.zstd_tables());
        let config = Arc::new(ConfigFile::open(backend.disk.clone())?);
        let salt = config.get().salt;
        let changes_rows = options.writable || backend.replication.changes_the_rows();
        let cache = options.memory.database_cache();
        let meta = Arc::new(Meta::open(
            backend.disk.clone(),
            meta::FILE,
            changes_rows,
            cache,
        )?);
        let space = Arc::new(Space::new(backend.disk.clone(), Some(meta.clone()))?);
        let (packs, healer) = backend.open_packs(&config.get(), options.writable);
        let recovered = recovery::replay(&backend, &meta, salt)?;
        let sequence = recovered.sequence();
        let mut writing = None;
        let limit = config
            .get()
            .upkeep
            .max_size
            .filter(|_| options.keeps_max_size);
        let mut first_new_pack = PackId(0);
        if options.writable {
            leftovers::require_needless(&backend, &config.get(), &meta.read())?;
            let log = recovered.prepare_writing(&backend, &meta, &config, &space)?;
            ignore_no_space(config.update(|config| upgrade(config, &backend)).map(drop))?;
            let rows = meta.read();
            let next_pack = rows.get(&catalog::totals())?.unwrap_or_default().next_pack;
            let first = backend.replication.start_writing(
                &config.get(),
                &rows,
                next_pack.max(PackId(1)),
            )?;
            first_new_pack = first;
            quota::apply(&*backend.disk, &rows, &space, limit)?;
            let size = options.pack_size.unwrap_or(space.pack_size());
            let size = size.min(backend.replication.largest_pack());
            let padding = backend.disk.cipher().filter(|_| config.get().has_padding);
            let writer = PackWriter::new(packs.clone(), first, size, padding);
            writing = Some((Arc::new(writer), log));
        } else {
            recovered.prepare_reading(&packs)?;
            quota::apply(&*backend.disk, &meta.read(), &space, limit)?;
        }

        let ids = Arc::new(ChunkIds::new(
            meta.read().get(&next_id())?.unwrap_or_default(),
        ));
        let hash = config.get().settings.hash;
        let reader = Arc::new(ChunkReader::new(
            meta.clone(),
            packs.clone(),
            healer.clone(),
            hash,
            &options,
        )?);
        let chunks = ChunkStore::new(chunks::Parts {
            disk: backend.disk.clone(),
            config: config.clone(),
            meta: meta.clone(),
            ids: ids.clone(),
            reader: reader.clone(),
            writer: writing.as_ref().map(|(writer, _)| writer.clone()),
            options: options.clone(),
        });
        let parts = journal::Parts {
            meta: meta.clone(),
            space: space.clone(),
            ids,
            replication: backend.replication.clone(),
            unsaved_limit: options.memory.unsaved_rows(),
        };
        let journal = match writing {
            Some((writer, log)) => Journal::writable(parts, writer, log),
            None => Journal::read_only(parts, sequence),
        };
        let store = Store {
            backend,
            options,
            config,
            meta,
            space,
            packs,
            healer,
            first_new_pack,
            reader,
            chunks,
            journal,
            collector: Collector::default(),
            roster: Roster::new(),
            user_changes: Default::default(),
            failed_to_reclaim_at: Default::default(),
        };
        if store.options.writable {
            jobs::register_all(&store);
            if let Err(error) = store.take_in_damage_note() {
                tracing::warn!("what the last check found stays in its note: {error}");
            }
        }
        Ok(store)
    }
}

/// Gives the settings of an earlier version what a new store has.
fn upgrade(config: &mut StoreConfig, backend: &Backend) {
    config.has_groups = true;
    config.has_padding = config.keys.is_some();
    if let Some((keys, cipher)) = config.keys.as_mut().zip(backend.disk.cipher())
        && let Some(opened) = cipher.opened_slots()
    {
        keys.convert(opened);
    }
}
