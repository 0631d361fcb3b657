//! The files that come with the kit, and the data that is made from them.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::scale::Scale;

/// What the kit works with.
pub struct Inputs {
    /// The `dedupfs` program.
    pub program: PathBuf,
    /// A tar of real files, followed by as many disguised copies of it as the scale asks for.
    pub large_file: Vec<u8>,
}

impl Inputs {
    /// Finds the files in the directory of the kit's own program.
    pub fn beside(kit: &Path, scale: &Scale) -> Result<Inputs> {
        let path = kit.with_file_name("sample.tar");
        let sample = fs::read(&path).with_context(|| format!("cannot read {}", path.display()))?;
        ensure!(!sample.is_empty(), "{} is empty", path.display());
        Ok(Inputs {
            program: kit.with_file_name("dedupfs"),
            large_file: stretch(&sample, scale.large_file),
        })
    }
}

/// Repeats `sample` up to `len` bytes. Each copy has its bytes multiplied by another odd number,
/// which keeps its zeros and how well it compresses, but leaves it no chunk of an earlier copy.
fn stretch(sample: &[u8], len: usize) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(len);
    let mut factor = 1u8;
    while bytes.len() < len {
        let part = &sample[..sample.len().min(len - bytes.len())];
        bytes.extend(part.iter().map(|byte| byte.wrapping_mul(factor)));
        factor = factor.wrapping_add(2);
    }
    bytes
}

/// `count` tags, all different and in no order.
pub fn distinct_tags(count: usize) -> Vec<u32> {
    let tag = |number: u32| number.wrapping_mul(0x9E37_79B1);
    (0..count as u32).map(tag).collect()
}
