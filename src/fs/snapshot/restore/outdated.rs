//! What the kernel knows wrongly after a restore.

use crate::base::sort::Sorter;
use crate::fs::error::Result;
use crate::fs::inode::Ino;
use crate::fs::kernel_cache::KernelCache;

/// The inodes and names that a restore changes. A name that stays is left alone, since dropping it
/// would end what is mounted there.
pub struct Outdated {
    /// The files whose bytes change.
    pub(super) rewritten: Sorter<Ino>,
    pub(super) names: Sorter<(Ino, Vec<u8>)>,
    pub(super) inodes: Sorter<Ino>,
}

impl Outdated {
    /// Each of its lists keeps about `memory` bytes.
    pub(super) fn new(memory: usize) -> Outdated {
        Outdated {
            rewritten: Sorter::new(memory),
            names: Sorter::new(memory),
            inodes: Sorter::new(memory),
        }
    }

    /// This must be done before a program may open one of those files for writing.
    pub fn drop_rewritten_files(&mut self, kernel: &dyn KernelCache) -> Result<()> {
        drop_inodes(&mut self.rewritten, kernel)
    }

    /// This waits for the changes that are under way in each directory.
    pub fn drop_the_rest(&mut self, kernel: &dyn KernelCache) -> Result<()> {
        let mut names = self.names.sorted()?;
        while let Some((directory, name)) = names.pop()? {
            kernel.drop_name(directory, &name);
        }
        drop_inodes(&mut self.inodes, kernel)
    }
}

fn drop_inodes(inodes: &mut Sorter<Ino>, kernel: &dyn KernelCache) -> Result<()> {
    let mut inodes = inodes.sorted()?;
    while let Some(ino) = inodes.pop()? {
        inodes.pop_all(&ino)?;
        kernel.drop_inode(ino);
    }
    Ok(())
}
