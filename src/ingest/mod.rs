//! The pipeline from bytes to chunk references: cut, fingerprint, look up, encode, append.
//!
//! A writer cuts its bytes into a [`Batch`]. Any thread then takes the batch through all the other
//! stages, so batches of one file run side by side and each stays in one core's cache.

mod adaptive;
mod audit;
pub mod bases;
mod batch;
mod buffer;
mod chooser;
mod cutter;
mod delta;
pub mod grouper;
mod in_flight;
mod lookup;
mod pipeline;
pub mod reencode;
mod session;
pub mod survey;

pub use audit::Audit;
pub use batch::{Batch, FilePart, Piece, Source, Span};
pub use buffer::Buffer;
pub use chooser::Delta;
pub use cutter::{BLOCK, Cutter, LEAST_HOLE};
pub use delta::{LocalityHint, encode_like};
pub use in_flight::InFlight;
pub use lookup::look_up;
pub use pipeline::Pipeline;
pub use session::{ChunkSession, StoreSession};
