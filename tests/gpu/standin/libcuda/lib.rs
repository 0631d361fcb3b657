//! A stand-in for `libcuda`, for tests only. It interprets the PTX that it is handed, and holds
//! back all work on a stream until that is waited for. Its speed means nothing.
//!
//! A broken rule of the driver API or a fault in a kernel panics, which ends the process. An error
//! code would only make the product fall back to the CPU.
//!
//! The tests build this with `rustc` alone, so it uses no crate.

mod api;
mod control;
mod driver;
mod pinned;
mod ptx;
mod settings;
mod work;
