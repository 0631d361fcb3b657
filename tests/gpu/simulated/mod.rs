//! Tests that count the driver's calls or make them fail, which only the stand-in allows.

mod faults;
mod pipeline;
mod program;
