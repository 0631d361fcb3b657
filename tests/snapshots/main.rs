//! Snapshots, and their way from one store to another.

#[path = "../common/mod.rs"]
mod common;
#[path = "../common/shell.rs"]
mod shell;

mod accounting;
mod pushing;
mod restoring;
mod sample;
mod ssh;
mod taking;
