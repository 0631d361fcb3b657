//! A file that is changed through `mmap`.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::Path;

/// A shared, writable mapping of a whole file. The kernel writes its pages back when it pleases.
pub struct Mapped {
    pub file: File,
    pages: *mut u8,
    len: usize,
}

impl Mapped {
    pub fn of(path: &Path) -> Mapped {
        let file = File::options().read(true).write(true).open(path).unwrap();
        let len = file.metadata().unwrap().len() as usize;
        let (anywhere, access) = (std::ptr::null_mut(), libc::PROT_READ | libc::PROT_WRITE);
        // SAFETY: a new mapping, at an address that the kernel chooses.
        let pages =
            unsafe { libc::mmap(anywhere, len, access, libc::MAP_SHARED, file.as_raw_fd(), 0) };
        assert_ne!(pages, libc::MAP_FAILED);
        let pages = pages.cast();
        Mapped { file, pages, len }
    }

    pub fn write(&mut self, offset: usize, bytes: &[u8]) {
        assert!(offset + bytes.len() <= self.len);
        // SAFETY: the range lies in the mapping, which nothing else refers to.
        unsafe {
            self.pages
                .add(offset)
                .copy_from(bytes.as_ptr(), bytes.len())
        }
    }
}

impl Drop for Mapped {
    fn drop(&mut self) {
        // SAFETY: it is the mapping that `of` has made.
        unsafe { libc::munmap(self.pages.cast(), self.len) };
    }
}
