//! Builds the stand-in for `libcuda` and puts it where the real host code finds it. With
//! `DEDUPFS_TEST_GPU=real`, the machine's own driver is used instead.

use std::ffi::{CStr, CString, c_char, c_long, c_void};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};

/// The folder of the built library.
static FOLDER: LazyLock<PathBuf> = LazyLock::new(build);

fn is_real() -> bool {
    std::env::var_os("DEDUPFS_TEST_GPU").is_some_and(|value| value == "real")
}

/// Builds into a folder named after the sources, so that test processes share one build.
fn build() -> PathBuf {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let (kernels, own) = (root.join("kernels"), root.join("tests/gpu/standin"));
    let mut sources = blake3::Hasher::new();
    for folder in [&kernels, &own] {
        for file in walkdir::WalkDir::new(folder)
            .min_depth(1)
            .sort_by_file_name()
        {
            sources.update(&std::fs::read(file.unwrap().path()).unwrap());
        }
    }
    let name = format!("standin-{:.16}", sources.finalize().to_hex());
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
    if !folder.join("libcuda.so").exists() {
        std::fs::create_dir_all(&folder).unwrap();
        let output = tempfile::NamedTempFile::new_in(&folder)
            .unwrap()
            .into_temp_path();
        let status = Command::new("g++")
            .args("-std=c++17 -O2 -shared -fPIC -fvisibility=hidden".split(' '))
            .args("-Wall -Wextra -Werror -Wl,-soname,libcuda.so".split(' '))
            // These catch an index outside shared memory, and what a GPU would do differently.
            .arg("-fsanitize=bounds-strict,alignment,shift,signed-integer-overflow")
            .args(["-fno-sanitize-recover=all", "-I"])
            .args([&kernels, &own.join("driver.cpp")])
            .arg("-o")
            .arg(&output)
            .status()
            .expect("the GPU tests need g++");
        assert!(status.success(), "the stand-in does not compile");
        output.persist(folder.join("libcuda.so")).unwrap();
    }
    folder
}

/// What a child process needs in its environment to have a GPU with these stand-in settings.
pub fn environment(settings: &str) -> Vec<(String, PathBuf)> {
    if is_real() {
        assert_eq!(settings, "", "this test needs the stand-in");
        return Vec::new();
    }
    vec![
        ("LD_LIBRARY_PATH".into(), FOLDER.clone()),
        ("STANDIN".into(), settings.into()),
    ]
}

/// Gives this process a GPU, to one test at a time. Declare it before whatever uses the GPU.
pub struct Driver {
    /// Null for a real driver.
    library: *mut c_void,
    _turn: MutexGuard<'static, ()>,
}

impl Driver {
    pub fn load() -> Driver {
        static TURN: Mutex<()> = Mutex::new(());
        let mut driver = Driver {
            library: std::ptr::null_mut(),
            _turn: TURN.lock().unwrap_or_else(PoisonError::into_inner),
        };
        if !is_real() {
            let path = CString::new(FOLDER.join("libcuda.so").as_os_str().as_bytes()).unwrap();
            // SAFETY: the library is our own. cudarc later asks for it by name, and gets this one.
            driver.library = unsafe { libc::dlopen(path.as_ptr(), libc::RTLD_NOW) };
            driver.reset("");
        }
        driver
    }

    /// Takes the settings that `driver.cpp` lists, and zeroes the counts.
    pub fn reset(&self, settings: &str) {
        // SAFETY: this is the function's type.
        let reset: extern "C" fn(*const c_char) = unsafe { self.function(c"standin_reset") };
        reset(CString::new(settings).unwrap().as_ptr());
    }

    /// The calls of a driver function, or another count that `driver.cpp` keeps.
    pub fn count(&self, name: &CStr) -> usize {
        // SAFETY: this is the function's type.
        let count: extern "C" fn(*const c_char) -> c_long =
            unsafe { self.function(c"standin_count") };
        count(name.as_ptr()) as usize
    }

    /// While held, no stream finishes.
    pub fn hold(&self, held: bool) {
        // SAFETY: this is the function's type.
        let hold: extern "C" fn(bool) = unsafe { self.function(c"standin_hold") };
        hold(held);
    }

    /// # Safety
    /// `F` must be a pointer to a function of the right type.
    unsafe fn function<F>(&self, name: &CStr) -> F {
        assert!(!self.library.is_null(), "this test needs the stand-in");
        // SAFETY: the library is open and has the symbol, and the caller vouches for its type.
        unsafe { std::mem::transmute_copy(&libc::dlsym(self.library, name.as_ptr())) }
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        if !self.library.is_null() && !std::thread::panicking() {
            assert_eq!(self.count(c"contexts"), 0, "the GPU was left open");
            assert!(self.count(c"leaks") == 0 || self.count(c"faults") > 0);
        }
    }
}
