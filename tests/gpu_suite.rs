//! The kernels and their host code, on a stand-in for the NVIDIA driver.

mod gpu {
    mod backref;
    mod backup;
    mod cuts;
    mod fingerprints;
    mod kit;
    mod marks;
    mod mount;
    mod program;
    mod simulated;
    mod standin;
}
mod support;
