//! Background work: the scheduler, and a file for each job.

mod backup;
mod index;
mod job;
mod make_space;
mod materialize;
mod merge_counts;
mod optimize;
mod protect;
mod purge;
mod rechunk;
mod release;
mod repack;
mod scheduler;
mod scrub;
mod shrink;
mod sweep;
mod upgrade;

pub use job::Effort;
pub use make_space::SpaceMaker;
pub use optimize::{Optimizer, unoptimized_bytes};
pub use repack::remaining as sparse_remainder;
pub use scheduler::{Kind, Lane, Scheduler};
