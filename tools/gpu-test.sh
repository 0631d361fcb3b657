#!/bin/sh
# Runs the GPU tests and the benchmarks on this machine's NVIDIA GPU, and fails if it has none.
set -eu
cd "$(dirname "$0")/.."

# This ends with an error that says what is missing, which is clearer than a page of failed tests.
cargo run --release --locked -- chunks --device gpu /dev/null

# The tests under `simulated` count what the driver does or make it fail, as only the stand-in can.
DEDUPFS_TEST_GPU=real cargo test --release --locked --test gpu -- --skip simulated::

cargo run --release --locked -- devices
cargo bench --locked --bench index
