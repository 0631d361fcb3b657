//! The work on a stream, which is held back until the stream is waited for.

use crate::driver::Driver;
use crate::ptx::{self, Launch};
use crate::settings::{self, Lie};

/// A copy of this many bytes is taken to be a batch.
const BATCH: usize = 256 << 10;
/// The bytes of one result of the fingerprint kernels, and of the fingerprint that it starts with.
const RESULT: u64 = 48;
const FINGERPRINT: usize = 32;

/// The two ends of a copy.
#[derive(Clone, Copy)]
pub struct Transfer {
    pub host: u64,
    pub device: u64,
    pub len: usize,
}

/// One entry in a stream's queue.
pub enum Work {
    ToDevice(Transfer),
    ToHost(Transfer),
    /// The kernel is a position in the module.
    Launch(usize, Launch),
}

impl Driver {
    pub fn enqueue(&mut self, stream: usize, work: Work) {
        self.context
            .streams
            .get_mut(&stream)
            .expect("work goes to a live stream")
            .push(work);
    }

    /// Runs all that is queued on `stream`.
    pub fn finish(&mut self, stream: usize) {
        let queue = self
            .context
            .streams
            .get_mut(&stream)
            .expect("the stream is alive");
        for work in std::mem::take(queue) {
            match work {
                Work::ToDevice(transfer) => self.copy_to_device(transfer),
                Work::ToHost(transfer) => self.copy_to_host(transfer),
                Work::Launch(kernel, launch) => self.launch(kernel, &launch),
            }
        }
    }

    /// Whether queued work uses the allocation, of either kind, that begins at `start`.
    pub fn is_in_use(&self, start: u64) -> bool {
        let context = &self.context;
        let is_inside = |&address: &u64| {
            context.global.allocation_of(address) == Some(start)
                || context.pinned.allocation_of(address, 1) == Some(start)
        };
        context.streams.values().flatten().any(|work| match work {
            Work::ToDevice(it) | Work::ToHost(it) => is_inside(&it.host) || is_inside(&it.device),
            Work::Launch(_, launch) => launch.arguments.iter().any(is_inside),
        })
    }

    fn copy_to_device(&mut self, Transfer { host, device, len }: Transfer) {
        let is_first = self.context.global.read(device, len).is_err();
        if self.lie() == Some(Lie::OldBatch) && len >= BATCH && !is_first {
            return;
        }
        let bytes = self.context.pinned.bytes(host, len);
        self.context
            .global
            .write(device, bytes)
            .expect("a copy stays in device memory");
        self.count("bytes to device", len);
        if len >= BATCH {
            self.counts.insert("last batch".into(), host as usize);
        }
    }

    fn copy_to_host(&mut self, Transfer { host, device, len }: Transfer) {
        let from = self
            .context
            .global
            .peek(device, len)
            .expect("a copy stays in device memory");
        let to = self.context.pinned.bytes(host, len);
        to.copy_from_slice(from);
        if self.settings.corrupt {
            to.iter_mut().for_each(|byte| *byte ^= 1);
        }
    }

    fn launch(&mut self, kernel: usize, launch: &Launch) {
        let lie = self.lie();
        let kernel = &self.context.kernels[kernel];
        if lie == Some(Lie::OldResults) && kernel.name.starts_with("fingerprint") {
            return;
        }
        settings::trace(&kernel.name);
        let counts = match ptx::run(kernel, launch, &mut self.context.global) {
            Ok(counts) => counts,
            Err(fault) => panic!("{} faults: {fault}", kernel.name),
        };
        if let Some(lie) = lie.filter(|_| kernel.name == "fingerprint_roots") {
            self.falsify(lie, launch.arguments[2]);
        }
        self.count("instructions", counts.instructions);
        self.count("loads", counts.loads);
        self.count("transactions", counts.transactions);
        self.count("bank conflicts", counts.bank_conflicts);
    }

    fn lie(&self) -> Option<Lie> {
        self.settings.lie.filter(|_| settings::are_faults_enabled())
    }

    fn falsify(&mut self, lie: Lie, results: u64) {
        let global = &mut self.context.global;
        let from = results + if lie == Lie::Misplace { RESULT } else { 0 };
        let mut first = global.peek(from, FINGERPRINT).unwrap().to_vec();
        first[7] ^= u8::from(lie == Lie::Flip);
        global.write(results, &first).unwrap();
    }
}
