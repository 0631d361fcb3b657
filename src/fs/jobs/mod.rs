//! The jobs that the file system registers with its store. They hold its parts weakly, since those
//! hold the store.

mod commit;
mod purge;
mod rechunk;
mod release;

pub(super) use commit::Commit;
pub(super) use purge::Purge;
pub(super) use rechunk::Rechunk;
pub(super) use release::Release;
