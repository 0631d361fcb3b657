//! Executes instructions for the 32 threads of a warp.
//!
//! After a branch has divided them, those at the earliest instruction run first, so that they join
//! again as soon as their paths meet.

use std::collections::BTreeMap;

use super::arithmetic::{Function, MAX_SOURCES};
use super::counts::Counts;
use super::fault::{Fault, FaultAt};
use super::global::GlobalMemory;
use super::kernel::{Access, Address, Instruction, Kernel, Operation, Register, StateSpace};
use super::launch::Launch;
use super::registers::Registers;
use super::shared::SharedMemory;
use super::{Mask, WARP, lanes_in};

/// Far more instructions than a warp of a test runs between two barriers.
const MAX_STEPS: usize = 10_000_000;

/// The most elements and the most bytes in a vector.
const MAX_ELEMENTS: usize = 4;
const MAX_ACCESS: usize = 16;

/// What the threads of one block can reach.
pub struct Memory<'a> {
    pub global: &'a mut GlobalMemory,
    pub shared: SharedMemory,
}

/// Where some of a warp's threads have stopped.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stop {
    /// At the barrier in this position.
    Barrier(usize),
    End,
}

/// One warp of a block.
pub struct Warp<'a> {
    code: &'a [Instruction],
    first_thread: u32,
    registers: Registers<'a>,
    /// The lanes that wait for their turn, by the position of their next instruction.
    ready: BTreeMap<usize, Mask>,
}

impl<'a> Warp<'a> {
    pub fn new(kernel: &'a Kernel, launch: &Launch, first_thread: u32) -> Warp<'a> {
        Warp {
            code: &kernel.instructions,
            first_thread,
            registers: Registers::new(&kernel.registers, launch, first_thread),
            ready: BTreeMap::new(),
        }
    }

    pub fn start(&mut self, block: u32) {
        self.registers.start(block);
        self.resume_at(0);
    }

    pub fn resume_at(&mut self, position: usize) {
        self.schedule(position, Mask::MAX);
    }

    /// Runs until each thread has reached a barrier or its end.
    pub fn run(&mut self, memory: &mut Memory, counts: &mut Counts) -> Result<Vec<Stop>, FaultAt> {
        let mut stops = Vec::new();
        let mut steps = 0;
        let mut line = 0;
        while let Some((mut position, mut lanes)) = self.ready.pop_first() {
            let others_at = self.ready.keys().next().copied();
            while lanes != 0 && Some(position) != others_at {
                let Some(instruction) = self.code.get(position) else {
                    return Err(FaultAt {
                        fault: Fault::MissingReturn,
                        line,
                    });
                };
                line = instruction.line;
                steps += 1;
                if steps > MAX_STEPS {
                    return Err(FaultAt {
                        fault: Fault::EndlessLoop,
                        line,
                    });
                }
                counts.instructions += lanes.count_ones() as usize;

                let executed = self.execute(instruction, lanes, memory, counts);
                let active = executed.map_err(|fault| FaultAt { fault, line })?;
                position += 1;
                match instruction.operation {
                    _ if active == 0 => continue,
                    Operation::Branch(target) => self.schedule(target, active),
                    Operation::Barrier => stops.push(Stop::Barrier(position - 1)),
                    Operation::Return => stops.push(Stop::End),
                    _ => continue,
                }
                lanes &= !active;
                break;
            }
            self.schedule(position, lanes);
        }
        Ok(stops)
    }

    fn schedule(&mut self, position: usize, lanes: Mask) {
        if lanes != 0 {
            *self.ready.entry(position).or_default() |= lanes;
        }
    }

    /// Does all but change the flow of control. Returns the lanes that the guard lets through.
    fn execute(
        &mut self,
        instruction: &Instruction,
        lanes: Mask,
        memory: &mut Memory,
        counts: &mut Counts,
    ) -> Result<Mask, Fault> {
        let mut active = lanes;
        if let Some(guard) = instruction.guard {
            let predicates = self.registers.read(guard.predicate, lanes)?;
            let passing = lanes_in(lanes).filter(|&lane| (predicates[lane] == 1) == guard.value);
            active = passing.fold(0, |mask, lane| mask | 1 << lane);
        }
        match instruction.operation {
            Operation::Compute {
                ref function,
                target,
                ref sources,
            } => {
                self.compute(function, target, sources, active)?;
            }
            Operation::Load(ref access) => self.load(access, active, memory, counts)?,
            Operation::Store(ref access) => self.store(access, active, memory, counts)?,
            Operation::AtomicAdd {
                target,
                address,
                addend,
            } => {
                self.atomic_add(target, address, addend, active, memory.global, counts)?;
            }
            Operation::Branch(_) | Operation::Barrier | Operation::Return => {}
        }
        Ok(active)
    }

    fn compute(
        &mut self,
        function: &Function,
        target: Register,
        sources: &[Register],
        active: Mask,
    ) -> Result<(), Fault> {
        let mut values = [&[0; WARP]; MAX_SOURCES];
        for (value, &source) in values.iter_mut().zip(sources) {
            *value = self.registers.read(source, active)?;
        }
        let mut result = [0; WARP];
        (function.apply)(values, &mut result);
        self.registers.write(target, active, &result);
        Ok(())
    }

    fn load(
        &mut self,
        access: &Access,
        active: Mask,
        memory: &mut Memory,
        counts: &mut Counts,
    ) -> Result<(), Fault> {
        let len = access.len();
        let addresses = self.registers.addresses(access.address, active, len)?;
        counts.loads += active.count_ones() as usize;
        counts.add_access(access.space, &addresses, active, len);
        let mut elements = [[0; WARP]; MAX_ELEMENTS];
        for lane in lanes_in(active) {
            let thread = self.first_thread + lane as u32;
            let bytes = match access.space {
                StateSpace::Global => memory.global.read(addresses[lane], len)?,
                StateSpace::Shared => memory.shared.read(thread, addresses[lane], len)?,
            };
            for (element, bytes) in elements.iter_mut().zip(bytes.chunks(access.width)) {
                element[lane] = little_endian(bytes);
            }
        }
        for (&register, values) in access.elements.iter().zip(&elements) {
            self.registers.write(register, active, values);
        }
        Ok(())
    }

    fn store(
        &self,
        access: &Access,
        active: Mask,
        memory: &mut Memory,
        counts: &mut Counts,
    ) -> Result<(), Fault> {
        let len = access.len();
        let addresses = self.registers.addresses(access.address, active, len)?;
        counts.add_access(access.space, &addresses, active, len);
        for lane in lanes_in(active) {
            let mut bytes = [0; MAX_ACCESS];
            for (&register, element) in access.elements.iter().zip(bytes.chunks_mut(access.width)) {
                let value = self.registers.read(register, active)?[lane];
                element.copy_from_slice(&value.to_le_bytes()[..access.width]);
            }
            let thread = self.first_thread + lane as u32;
            match access.space {
                StateSpace::Global => memory.global.write(addresses[lane], &bytes[..len])?,
                StateSpace::Shared => {
                    memory
                        .shared
                        .write(thread, addresses[lane], &bytes[..len])?
                }
            }
        }
        Ok(())
    }

    fn atomic_add(
        &mut self,
        target: Register,
        address: Address,
        addend: Register,
        active: Mask,
        global: &mut GlobalMemory,
        counts: &mut Counts,
    ) -> Result<(), Fault> {
        let len = size_of::<u64>();
        let addresses = self.registers.addresses(address, active, len)?;
        let addends = self.registers.read(addend, active)?;
        counts.add_access(StateSpace::Global, &addresses, active, len);
        let mut before = [0; WARP];
        for lane in lanes_in(active) {
            before[lane] = little_endian(global.read(addresses[lane], len)?);
            let sum = before[lane].wrapping_add(addends[lane]);
            global.write(addresses[lane], &sum.to_le_bytes())?;
        }
        self.registers.write(target, active, &before);
        Ok(())
    }
}

/// The number in one, four or eight bytes.
fn little_endian(bytes: &[u8]) -> u64 {
    match *bytes {
        [a] => a.into(),
        [a, b, c, d] => u32::from_le_bytes([a, b, c, d]).into(),
        _ => u64::from_le_bytes(bytes.try_into().unwrap()),
    }
}
