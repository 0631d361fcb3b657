//! A file that takes writes in memory and leaves the real one alone. redb writes even to open a
//! database after a crash; through this it can do so on read-only media, and for `fsck`.

use std::io;
use std::sync::Arc;

use parking_lot::RwLock;

use super::DiskFile;

/// Stands in for a file, and keeps all writes in memory.
pub struct Shadow {
    real: Arc<dyn DiskFile>,
    changes: RwLock<Changes>,
}

struct Changes {
    /// Oldest first. There are only those of opening and closing, or of one commit.
    writes: Vec<(u64, Vec<u8>)>,
    size: u64,
    /// The real file shows through below this offset.
    real_size: u64,
}

impl Shadow {
    pub fn over(real: Arc<dyn DiskFile>) -> io::Result<Shadow> {
        let size = real.size()?;
        let changes = RwLock::new(Changes {
            writes: Vec::new(),
            size,
            real_size: size,
        });
        Ok(Shadow { real, changes })
    }
}

impl DiskFile for Shadow {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let changes = self.changes.read();
        if offset + buffer.len() as u64 > changes.size {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let real = changes
            .real_size
            .saturating_sub(offset)
            .min(buffer.len() as u64) as usize;
        self.real.read_at(&mut buffer[..real], offset)?;
        buffer[real..].fill(0);
        for (at, bytes) in &changes.writes {
            crate::base::bytes::copy_overlap(bytes, *at, buffer, offset);
        }
        Ok(())
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let mut changes = self.changes.write();
        changes.size = changes.size.max(offset + bytes.len() as u64);
        changes.writes.push((offset, bytes.to_vec()));
        Ok(())
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.changes.read().size)
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        let mut changes = self.changes.write();
        changes.size = size;
        changes.real_size = changes.real_size.min(size);
        for (at, bytes) in &mut changes.writes {
            bytes.truncate(size.saturating_sub(*at) as usize);
        }
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}
