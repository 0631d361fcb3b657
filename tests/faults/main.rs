//! What the store promises when the power, the disk, the process or the user goes wrong.
//! `docs/reliability.md` lists the promises.

#[path = "../common/mod.rs"]
mod common;

mod failing_calls;
mod full_disk;
mod kills;
mod other_users;
mod parsers;
mod power;
mod receiving;
mod repair;
mod rot;
mod second_copy;
mod simulated;
