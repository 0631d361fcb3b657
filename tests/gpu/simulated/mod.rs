//! Tests that count what the driver does or make it fail, which only the stand-in allows.

mod counts;
mod faults;
mod hangs;
mod lies;
mod mutants;
mod pipeline;
mod program;
