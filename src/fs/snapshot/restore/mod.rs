//! Makes the live tree, or paths in it, that of a snapshot, by changing only what differs.
//!
//! A restore has three phases, and other changes wait for all of them.
//!
//! 1. It *plans*: a walk of both trees lists what to copy, and the small *steps* that then change the
//!    live tree. This only reads, so a refusal or a damaged snapshot leaves no trace.
//! 2. It *stages* the copies and the steps, in inodes that have no name. Those are purged if the work
//!    stops.
//! 3. It *switches*: it takes the steps, a batch in each transaction. They need no space to speak of,
//!    and nothing of the snapshot. From the first batch to the last a row lists the rest, which
//!    the next writer takes if there is a crash. The tree is sound after each step.

mod outdated;
mod plan;
mod selection;
mod stage;
mod steps;
mod switch;
mod users;
mod walk;

use crate::base::text;
use crate::fs::error::Result;
use crate::fs::inode::Time;
use crate::fs::snapshot_list;
use crate::store::Store;
pub use selection::RestoreRequest;
pub use stage::stage;
pub use switch::{finish, switch};
pub use users::Users;
pub use walk::plan;

/// A free name for the snapshot that keeps the state before a restore.
pub fn name_for_the_present(store: &Store) -> Result<Vec<u8>> {
    let now = text::utc(Time::now().seconds as u64).replace(':', "");
    let mut name = format!("before-restore-{now}");
    for number in 2.. {
        if snapshot_list::find(&store.rows(), name.as_bytes())?.is_none() {
            break;
        }
        name = format!("before-restore-{now}-{number}");
    }
    Ok(name.into())
}
