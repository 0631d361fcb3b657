//! The kernels and their host code, on a stand-in for the NVIDIA driver or, through
//! `tools/gpu-test.sh`, on a real GPU.

mod gpu {
    mod backref;
    mod cuts;
    mod marks;
    mod mount;
    mod program;
    mod simulated;
    mod standin;
}
mod support;
