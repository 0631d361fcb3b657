//! A file for each command: its arguments, its work and its output.

pub mod chunks;
pub mod config;
pub mod devices;
pub mod du;
pub mod estimate;
pub mod fsck;
pub mod gc;
pub mod gpu_trial;
pub mod health;
pub mod init;
pub mod key;
pub mod mount;
pub mod optimize;
pub mod prune;
pub mod serve;
pub mod snapshot;
pub mod snapshot_diff;
pub mod snapshot_list;
pub mod snapshot_restore;
pub mod splits;
pub mod stats;
pub mod transfer;
pub mod unmount;
