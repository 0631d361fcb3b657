//! The kernels and their host code, on a stand-in for the NVIDIA driver or, through
//! `tools/gpu-test.sh`, on a real GPU.

mod backref;
mod cuts;
mod program;
mod simulated;
mod standin;
#[path = "../support/mod.rs"]
mod support;
