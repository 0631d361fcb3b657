//! Where chunking runs.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::choice::write_choice;

/// What finds the cuts. They are the same on each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Device {
    #[default]
    Auto,
    Gpu,
    Avx512,
    Avx2,
    Sse,
    Scalar,
}

impl fmt::Display for Device {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_choice(self, f)
    }
}
