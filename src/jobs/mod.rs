//! Background work: the scheduler, and a file for each job.

mod backup;
mod index;
mod job;
mod materialize;
mod merge_counts;
mod purge;
mod rechunk;
mod release;
mod repack;
mod scheduler;
mod shrink;
mod sweep;
mod upgrade;

pub use job::Effort;
pub use repack::remaining as sparse_remainder;
pub use scheduler::{Kind, Scheduler};
