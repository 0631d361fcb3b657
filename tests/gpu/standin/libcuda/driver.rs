//! The state of the stand-in, and what every call does first: check the rules, count, and fail.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::sync::{Condvar, LazyLock, Mutex, MutexGuard};

use crate::pinned::PinnedMemory;
use crate::ptx::{GlobalMemory, Kernel};
use crate::settings::{self, Settings};
use crate::work::Work;

/// A `CUresult`.
pub type Code = u32;
pub const SUCCESS: Code = 0;
const FIRST_STICKY: Code = 700;

/// What must have happened before a call.
#[derive(Clone, Copy, PartialEq)]
pub enum Needs {
    Nothing,
    Init,
    Context,
}

/// Everything that the stand-in knows. One lock guards it.
pub struct Driver {
    pub settings: Settings,
    pub counts: BTreeMap<String, usize>,
    pub sticky_error: Code,
    pub is_initialised: bool,
    pub is_paused: bool,
    /// How often the context is retained.
    pub retained: usize,
    pub context: Context,
}

/// The primary context, and all that has been made in it.
#[derive(Default)]
pub struct Context {
    /// A new context has a new handle, which a thread must make current again.
    pub handle: usize,
    /// The kernels of the loaded module. A kernel's handle is its position plus one.
    pub kernels: Vec<Kernel>,
    pub global: GlobalMemory,
    pub pinned: PinnedMemory,
    /// The queue of each stream, by its handle.
    pub streams: BTreeMap<usize, Vec<Work>>,
    pub streams_created: usize,
}

/// Signals the end of a pause.
pub static RESUMED: Condvar = Condvar::new();

thread_local! {
    /// The handle of this thread's context.
    pub static CURRENT: Cell<usize> = const { Cell::new(0) };
}

pub fn lock() -> MutexGuard<'static, Driver> {
    static DRIVER: LazyLock<Mutex<Driver>> = LazyLock::new(|| {
        Mutex::new(Driver {
            settings: Settings::from_environment(),
            counts: BTreeMap::new(),
            sticky_error: SUCCESS,
            is_initialised: false,
            is_paused: false,
            retained: 0,
            context: Context::default(),
        })
    });
    DRIVER.lock().unwrap()
}

/// Runs the `body` of the driver function `name`, unless that is to fail.
pub fn call(name: &str, needs: Needs, body: impl FnOnce(MutexGuard<'static, Driver>)) -> Code {
    let mut driver = lock();
    assert!(
        needs == Needs::Nothing || driver.is_initialised,
        "cuInit comes before {name}"
    );
    if needs == Needs::Context {
        let is_current = driver.retained > 0 && CURRENT.get() == driver.context.handle;
        assert!(is_current, "the context is current for {name}");
    }
    driver.count(name, 1);
    driver.count("any", 1);
    if driver.is_due_to_fail(name) {
        return driver.fail();
    }
    if needs == Needs::Context && driver.sticky_error != SUCCESS {
        return driver.sticky_error;
    }
    body(driver);
    SUCCESS
}

impl Driver {
    pub fn count(&mut self, name: &str, amount: usize) {
        *self.counts.entry(name.into()).or_default() += amount;
    }

    fn is_due_to_fail(&mut self, name: &str) -> bool {
        let is_named = self.settings.fail == name || self.settings.fail == "any";
        if !is_named || !settings::are_faults_enabled() {
            return false;
        }
        if self.settings.after > 0 {
            self.settings.after -= 1;
            return false;
        }
        true
    }

    fn fail(&mut self) -> Code {
        if self.settings.hang {
            // The lock stays taken, so every other call hangs too.
            loop {
                std::thread::park();
            }
        }
        self.count("faults", 1);
        self.settings.fail.clear();
        if self.settings.code >= FIRST_STICKY {
            self.sticky_error = self.settings.code;
        }
        self.settings.code
    }

    /// The end of a context frees all that is left in it.
    pub fn end_context(&mut self) {
        let ended = std::mem::take(&mut self.context);
        self.context.handle = ended.handle;
        self.sticky_error = SUCCESS;
        self.count("leaks", ended.kernels.len() + ended.streams.len());
        self.count(
            "leaks",
            ended.global.allocations() + ended.pinned.allocations(),
        );
    }
}
