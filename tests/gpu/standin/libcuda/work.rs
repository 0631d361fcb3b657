//! The work on a stream, which is held back until the stream is waited for.

use crate::driver::Driver;
use crate::ptx::{self, Launch};
use crate::settings;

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
        let streams = &mut self.context.streams;
        streams
            .get_mut(&stream)
            .expect("work goes to a live stream")
            .push(work);
        let busy = streams.values().filter(|queue| !queue.is_empty()).count();
        let most = self.counts.entry("most busy streams".into()).or_default();
        *most = busy.max(*most);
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
        let bytes = self.context.pinned.bytes(host, len);
        self.context
            .global
            .write(device, bytes)
            .expect("a copy stays in device memory");
        self.count("bytes to device", len);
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
        let kernel = &self.context.kernels[kernel];
        settings::trace(&kernel.name);
        let counts = match ptx::run(kernel, launch, &mut self.context.global) {
            Ok(counts) => counts,
            Err(fault) => panic!("{} faults: {fault}", kernel.name),
        };
        self.count("instructions", counts.instructions);
        self.count("loads", counts.loads);
        self.count("transactions", counts.transactions);
        self.count("bank conflicts", counts.bank_conflicts);
    }
}
