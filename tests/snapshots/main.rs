//! Snapshots, and their way from one store to another.

#[path = "../common/mod.rs"]
mod common;
#[path = "../common/shell.rs"]
mod shell;

mod accounting;
mod restoring;
mod sample;
mod taking;
