//! What a release promises to all later ones, and the order of the code's layers.

#[path = "../common/mod.rs"]
mod common;

mod commands;
mod layers;
mod samples;
mod stores;
