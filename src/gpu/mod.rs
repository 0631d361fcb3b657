//! The CUDA host code.
