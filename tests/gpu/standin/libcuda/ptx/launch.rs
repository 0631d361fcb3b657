//! Runs a grid: one block after another, and in each block one warp after another up to a barrier.
//!
//! A GPU promises no order. Both go from last to first, which a kernel is least likely to rely on.

use super::WARP;
use super::counts::Counts;
use super::fault::{Fault, FaultAt};
use super::global::GlobalMemory;
use super::kernel::Kernel;
use super::shared::SharedMemory;
use super::warp::{Memory, Stop, Warp};

/// What `cuLaunchKernel` says beside the kernel.
pub struct Launch {
    pub blocks: u32,
    pub arguments: Vec<u64>,
}

pub fn run(kernel: &Kernel, launch: &Launch, global: &mut GlobalMemory) -> Result<Counts, FaultAt> {
    assert!(
        kernel.threads.is_multiple_of(WARP as u32),
        "a block has whole warps"
    );
    let first_threads = (0..kernel.threads).step_by(WARP).rev();
    let mut warps: Vec<Warp> = first_threads
        .map(|it| Warp::new(kernel, launch, it))
        .collect();
    let mut counts = Counts::default();
    for block in (0..launch.blocks).rev() {
        for warp in &mut warps {
            warp.start(block);
        }
        let shared = SharedMemory::new(&kernel.shared_variables);
        run_block(
            kernel,
            &mut warps,
            &mut Memory { global, shared },
            &mut counts,
        )?;
    }
    Ok(counts)
}

fn run_block(
    kernel: &Kernel,
    warps: &mut [Warp],
    memory: &mut Memory,
    counts: &mut Counts,
) -> Result<(), FaultAt> {
    loop {
        let mut stops = Vec::new();
        for warp in warps.iter_mut() {
            stops.extend(warp.run(memory, counts)?);
        }
        let barrier = stops.iter().find_map(|stop| match *stop {
            Stop::Barrier(position) => Some(position),
            Stop::End => None,
        });
        let Some(position) = barrier else {
            return Ok(());
        };
        if stops.iter().any(|&stop| stop != Stop::Barrier(position)) {
            let line = kernel.instructions[position].line;
            return Err(FaultAt {
                fault: Fault::DivergentBarrier,
                line,
            });
        }
        memory.shared.pass_barrier();
        for warp in warps.iter_mut() {
            warp.resume_at(position + 1);
        }
    }
}
