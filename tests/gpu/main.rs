//! The kernels and their host code, on a stand-in for the NVIDIA driver or, through
//! `tools/gpu-test.sh`, on a real GPU.

mod backref;
#[path = "../common/mod.rs"]
mod common;
mod cuts;
mod marks;
mod mount;
mod program;
#[path = "../samples/mod.rs"]
mod samples;
mod simulated;
mod standin;
