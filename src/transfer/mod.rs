//! Copies snapshots from one store to another, sending only what the other lacks.
//!
//! Each store has one end of a stream, and the command relays between the two. The protocol is in
//! `docs/internals/protocol.md`.

mod bases;
pub mod calls;
mod error;
mod known;
mod leaves;
mod ledger;
pub mod line;
mod link_balance;
pub mod message;
mod pack_order;
mod receive;
mod relatives;
pub mod relay;
mod send;
mod sender;
mod serve;
mod shape;
mod spool;
pub mod wire;

pub use error::{Error, Failure, Result};
pub use ledger::Fates;
pub use serve::serve;
