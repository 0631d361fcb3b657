//! Builds the stand-in for `libcuda` and puts it where the real host code finds it.

use std::ffi::{CStr, CString, c_char, c_void};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};

use crate::support::succeed;

/// The directory of the built library.
static DIRECTORY: LazyLock<PathBuf> = LazyLock::new(build);

/// The interpreter is too slow unless it is optimised, whatever the profile of the tests.
const FLAGS: &str = "--edition=2024 --crate-type=cdylib -Copt-level=3 -Cpanic=abort \
    -Clink-arg=-Wl,-soname,libcuda.so.1";

/// Builds into a directory named after the sources, so that test processes share one build.
fn build() -> PathBuf {
    let sources = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/gpu/standin/libcuda");
    let mut hash = blake3::Hasher::new();
    hash.update(FLAGS.as_bytes());
    for entry in walkdir::WalkDir::new(&sources).sort_by_file_name() {
        let path = entry.unwrap().into_path();
        if path.is_file() {
            hash.update(&std::fs::read(path).unwrap());
        }
    }
    let name = format!("standin-{:.16}", hash.finalize().to_hex());
    let directory = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
    let library = directory.join("libcuda.so.1");
    if !library.exists() {
        std::fs::create_dir_all(&directory).unwrap();
        let scratch = tempfile::tempdir_in(&directory).unwrap();
        let output = scratch.path().join("libcuda.so.1");
        let mut rustc = Command::new("rustc");
        rustc
            .args(FLAGS.split_whitespace())
            .arg(sources.join("lib.rs"));
        succeed(rustc.arg("-o").arg(&output));
        std::fs::rename(output, library).unwrap();
    }
    directory
}

/// What a child process needs in its environment to have a GPU with these stand-in settings.
pub fn environment(settings: &str) -> Vec<(String, PathBuf)> {
    vec![
        ("LD_LIBRARY_PATH".into(), DIRECTORY.clone()),
        ("STANDIN".into(), settings.into()),
    ]
}

/// Gives this process a GPU, to one test at a time. Declare it before whatever uses the GPU.
pub struct Driver {
    library: *mut c_void,
    _turn: MutexGuard<'static, ()>,
}

impl Driver {
    pub fn load() -> Driver {
        static TURN: Mutex<()> = Mutex::new(());
        let path = CString::new(DIRECTORY.join("libcuda.so.1").as_os_str().as_bytes()).unwrap();
        let driver = Driver {
            _turn: TURN.lock().unwrap_or_else(PoisonError::into_inner),
            // SAFETY: the library is our own. The host code gets it when it asks by name.
            library: unsafe { libc::dlopen(path.as_ptr(), libc::RTLD_NOW) },
        };
        assert!(!driver.library.is_null(), "the stand-in does not load");
        driver.reset("");
        driver
    }

    /// Takes the settings that `libcuda/settings.rs` lists, and zeroes the counts.
    pub fn reset(&self, settings: &str) {
        // SAFETY: this is the function's type.
        let reset: extern "C" fn(*const c_char) = unsafe { self.function(c"standin_reset") };
        reset(CString::new(settings).unwrap().as_ptr());
    }

    /// The calls of a driver function, or another count that the stand-in keeps.
    pub fn count(&self, name: &CStr) -> usize {
        // SAFETY: this is the function's type.
        let count: extern "C" fn(*const c_char) -> usize =
            unsafe { self.function(c"standin_count") };
        count(name.as_ptr())
    }

    /// While paused, no stream finishes.
    pub fn pause(&self, is_paused: bool) {
        // SAFETY: this is the function's type.
        let pause: extern "C" fn(bool) = unsafe { self.function(c"standin_pause") };
        pause(is_paused);
    }

    /// # Safety
    /// `F` must be a pointer to a function of the right type.
    unsafe fn function<F>(&self, name: &CStr) -> F {
        // SAFETY: the library is open and has the symbol, and the caller vouches for its type.
        unsafe { std::mem::transmute_copy(&libc::dlsym(self.library, name.as_ptr())) }
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            assert_eq!(self.count(c"contexts"), 0, "the GPU was left open");
            assert!(self.count(c"leaks") == 0 || self.count(c"faults") > 0);
        }
    }
}
