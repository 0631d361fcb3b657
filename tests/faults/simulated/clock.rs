//! Stops time for one thread. Timestamps take more or fewer bytes in a row, and some work has a
//! deadline, so a seed would not replay without this.

use std::cell::Cell;

thread_local! {
    static IS_STOPPED: Cell<bool> = const { Cell::new(false) };
}

pub fn with_time_stopped<T>(work: impl FnOnce() -> T) -> T {
    IS_STOPPED.set(true);
    let value = work();
    IS_STOPPED.set(false);
    value
}

/// Stands in for the C library's function, in this test program alone.
// SAFETY: it has the signature and the meaning of the function that it replaces.
#[unsafe(no_mangle)]
unsafe extern "C" fn clock_gettime(clock: libc::clockid_t, time: *mut libc::timespec) -> i32 {
    // SAFETY: the caller gives a place for one `timespec`.
    unsafe {
        if IS_STOPPED.get() {
            ((*time).tv_sec, (*time).tv_nsec) = (1_700_000_000, 0);
            return 0;
        }
        libc::syscall(libc::SYS_clock_gettime, clock, time) as i32
    }
}
