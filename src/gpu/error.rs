//! What can go wrong with a GPU, and how the user hears of it.

/// Why a GPU cannot be used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the NVIDIA driver (libcuda.so.1) is not installed")]
    NoDriver,
    #[error("the NVIDIA driver is too old for CUDA 12.0, which came with version 525")]
    OldDriver,
    #[error("the NVIDIA driver finds no GPU")]
    NoDevice,
    #[error("the {0} is older than compute capability 7.0")]
    OldDevice(String),
    #[error("{call} failed with {name}")]
    Driver { call: &'static str, name: String },
    #[error("the GPU gave a wrong answer in its self-test")]
    WrongAnswer,
    #[error("it gave a wrong fingerprint")]
    WrongFingerprint,
    /// Only one caller in a process ever gets this. All later ones get [`Error::Abandoned`].
    #[error("the NVIDIA driver did not answer within {seconds} s")]
    Timeout { seconds: u64 },
    #[error("the NVIDIA driver has stopped answering")]
    Abandoned,
    #[error("DEDUPFS_GPU_TIMEOUT is not a whole number of seconds from 1 on")]
    InvalidTimeout,
    #[error("no thread can be started to call the NVIDIA driver ({0})")]
    NoThread(std::io::ErrorKind),
}

impl Error {
    /// Warns that a GPU is passed over, unless the machine has none or the user already knows.
    pub fn warn_not_used(&self) {
        if !matches!(self, Error::NoDriver | Error::NoDevice | Error::Abandoned) {
            tracing::warn!("the GPU is not used, as {self}; see `dedupfs devices`");
        }
    }

    pub(super) fn warn_no_longer_used(&self) {
        tracing::warn!("the GPU is no longer used, as {self}; the CPU takes over");
    }
}
