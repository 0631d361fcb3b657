//! What the engine and a mount have in common, so that both are put to the same test.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use dedupfs::chunk::Device;
use dedupfs::index::IndexKind;

use crate::scale::MIB;

/// The bytes in one call that writes or reads.
pub const CALL: usize = MIB;

/// How a store is opened.
#[derive(Clone, Copy)]
pub struct Choices {
    pub device: Device,
    pub index: IndexKind,
}

impl Choices {
    /// For where nothing is written, and no GPU is to be opened.
    pub const PLAIN: Choices = Choices {
        device: Device::Scalar,
        index: IndexKind::Hashmap,
    };
}

/// A store that takes files in its top directory.
pub trait OpenStore: Sized {
    /// Opens the store at `path`. `program` is `dedupfs`.
    fn open(path: &Path, choices: Choices, program: &Path) -> Result<Self>;

    /// Makes a file, and returns when it is durable.
    fn write(&self, name: &str, bytes: &[u8]) -> Result<()>;

    fn read(&self, name: &str) -> Result<Vec<u8>>;

    /// The CPU time so far of the writer and the store together, in user space and in the kernel.
    fn cpu_time(&self) -> Result<Duration>;

    /// The device that does the work by now, which is no longer the GPU once that has failed.
    fn device(&self) -> Result<Device>;

    /// Returns when all is saved and the store is free.
    fn close(self) -> Result<()>;
}
