//! A file whose writes wait in memory, in order, while the disk is full.
//!
//! After one failed write redb refuses everything, reads included, so it must never meet a full
//! disk. The real file is always as a crash could have left it.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;

use parking_lot::RwLock;

use super::{DiskFile, Shadow, is_full};

/// Stands in for a file, and keeps the writes that did not fit.
pub struct OverflowFile {
    real: Arc<dyn DiskFile>,
    waiting: RwLock<Option<Waiting>>,
}

struct Waiting {
    /// The file as it will be after the steps.
    view: Shadow,
    steps: VecDeque<Step>,
}

enum Step {
    Write(Vec<u8>, u64),
    Resize(u64),
    Sync,
}

impl OverflowFile {
    pub fn over(real: Arc<dyn DiskFile>) -> OverflowFile {
        OverflowFile {
            real,
            waiting: RwLock::default(),
        }
    }

    /// Does what has been waiting. Nothing is durable, whatever `sync` said, until this succeeds.
    pub fn catch_up(&self) -> io::Result<()> {
        let mut waiting = self.waiting.write();
        if let Some(Waiting { steps, .. }) = &mut *waiting {
            while let Some(step) = steps.front() {
                match step {
                    Step::Write(bytes, offset) => self.real.write_at(bytes, *offset)?,
                    Step::Resize(size) => self.real.resize(*size)?,
                    Step::Sync => self.real.sync().map_err(never_again)?,
                }
                steps.pop_front();
            }
        }
        *waiting = None;
        Ok(())
    }

    fn change(
        &self,
        change: impl Fn(&dyn DiskFile) -> io::Result<()>,
        as_step: impl FnOnce() -> Step,
    ) -> io::Result<()> {
        if self.waiting.read().is_none() {
            match change(&*self.real) {
                Err(error) if is_full(&error) => {}
                result => return result,
            }
        }
        let mut waiting = self.waiting.write();
        let Waiting { view, steps } = match &mut *waiting {
            Some(waiting) => waiting,
            none => none.insert(Waiting {
                view: Shadow::over(self.real.clone())?,
                steps: VecDeque::new(),
            }),
        };
        steps.push_back(as_step());
        change(view)
    }
}

/// A write may be tried again when there is space. A sync may not, so it must not look alike.
fn never_again(error: io::Error) -> io::Error {
    io::Error::other(error)
}

impl DiskFile for OverflowFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        match &*self.waiting.read() {
            Some(waiting) => waiting.view.read_at(buffer, offset),
            None => self.real.read_at(buffer, offset),
        }
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.change(
            |file| file.write_at(bytes, offset),
            || Step::Write(bytes.to_vec(), offset),
        )
    }

    fn size(&self) -> io::Result<u64> {
        self.waiting
            .read()
            .as_ref()
            .map_or_else(|| self.real.size(), |waiting| waiting.view.size())
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.change(|file| file.resize(size), || Step::Resize(size))
    }

    fn sync(&self) -> io::Result<()> {
        self.change(|file| file.sync().map_err(never_again), || Step::Sync)
    }
}
