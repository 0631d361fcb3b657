//! Uses the bus without a kernel, and a chunking kernel without the bus, so that each can be timed.

use super::marks::{Kernel, STRIPE, TILE};
use super::memory::DeviceBuffer;
use super::stream::{Launch, Stream};
use super::{Error, Gpu};

/// Copies pinned bytes to the GPU, and does nothing with them.
pub struct BusProbe {
    /// Comes before `target`, so that its work has ended when that is freed.
    stream: Stream,
    target: DeviceBuffer,
}

impl BusProbe {
    /// A probe whose copies have `len` bytes.
    pub fn new(gpu: &Gpu, len: usize) -> Result<BusProbe, Error> {
        Ok(BusProbe {
            stream: Stream::new(&gpu.context, len, 1)?,
            target: DeviceBuffer::new(&gpu.context, len)?,
        })
    }

    /// Makes one copy, waits for it, and returns its length.
    pub fn copy(&mut self) -> Result<usize, Error> {
        let len = self.target.len();
        self.stream.store_input(&self.target, 0..len)?;
        Ok(len)
    }
}

/// Runs a chunking kernel over bytes that are already on the GPU, and leaves the marks there.
pub struct KernelProbe {
    stream: Stream,
    kernel: Kernel,
    tiles: usize,
}

impl KernelProbe {
    /// Sends the whole tiles of `data`, of which there must be one, to the GPU.
    pub fn new(gpu: &Gpu, kernel: Kernel, data: &[u8]) -> Result<KernelProbe, Error> {
        let tiles = data.len() / TILE;
        let len = tiles * TILE;
        let words = len / STRIPE * kernel.words_for_a_stripe();
        let mut stream = Stream::new(&gpu.context, STRIPE + len, words)?;
        stream.input()?[STRIPE..].copy_from_slice(&data[..len]);
        let mut probe = KernelProbe {
            stream,
            kernel,
            tiles,
        };
        probe.send_and_mark(STRIPE + len)?;
        Ok(probe)
    }

    /// Launches the kernel once, waits for it, and returns how many bytes it has marked.
    pub fn mark(&mut self) -> Result<usize, Error> {
        self.send_and_mark(STRIPE)?;
        Ok(self.tiles * TILE)
    }

    fn send_and_mark(&mut self, input_bytes: usize) -> Result<(), Error> {
        let (kernel, arguments) = self.kernel.call();
        let launch = Launch {
            kernel,
            blocks: self.tiles,
            arguments: &arguments,
            input_bytes,
            preset_words: 0,
            output_words: 1,
        };
        // SAFETY: `call` follows the kernel's parameters, and the stream's buffers hold the stripe
        // before the tiles, the tiles and all their marks.
        unsafe { self.stream.launch(launch)? };
        self.stream.output().map(drop)
    }
}
