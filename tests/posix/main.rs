//! The mount as programs see it: what docs/semantics.md promises. Run `install` once before.

#[path = "../common/mod.rs"]
mod common;

mod attributes;
mod calls;
mod io;
mod mounting;
mod names;
mod programs;
mod sharing;
#[path = "../common/shell.rs"]
mod shell;
mod sparse;
mod suites;
