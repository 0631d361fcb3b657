//! Turns the text of an instruction into its operation and registers.

use std::collections::HashMap;

use super::arithmetic;
use super::kernel::{
    Access, Address, Guard, Initial, Instruction, Operation, Register, StateSpace,
};

/// The names in one kernel. Each method returns `None` for what it does not understand.
#[derive(Default)]
pub struct Scope<'a> {
    labels: HashMap<&'a str, usize>,
    names: HashMap<&'a str, Register>,
    registers: Vec<Initial>,
}

impl<'a> Scope<'a> {
    pub fn define_label(&mut self, label: &'a str, position: usize) {
        self.labels.insert(label, position);
    }

    pub fn define(&mut self, name: &'a str, initial: Initial) -> Register {
        let register = self.registers.len();
        self.registers.push(initial);
        self.names.insert(name, register);
        register
    }

    pub fn into_registers(self) -> Vec<Initial> {
        self.registers
    }

    pub fn decode(&mut self, line: usize, text: &'a str) -> Option<Instruction> {
        let is_separator = |it: char| it.is_whitespace() || matches!(it, ',' | '{' | '}');
        let mut words: Vec<&str> = text
            .split(is_separator)
            .filter(|it| !it.is_empty())
            .collect();
        let mut guard = None;
        if let Some(condition) = words.first()?.strip_prefix('@') {
            let predicate = self.source(condition.trim_start_matches('!'))?;
            guard = Some(Guard {
                predicate,
                value: !condition.starts_with('!'),
            });
            words.remove(0);
        }
        let (opcode, operands) = words.split_first()?;
        let operation = self.operation(opcode, operands)?;
        Some(Instruction {
            line,
            guard,
            operation,
        })
    }

    fn operation(&mut self, opcode: &str, operands: &[&'a str]) -> Option<Operation> {
        let parts: Vec<&str> = opcode.split('.').collect();
        Some(match (&parts[..], operands) {
            (["ret"], []) => Operation::Return,
            (["bar", "sync"], ["0"]) => Operation::Barrier,
            (["bra"] | ["bra", "uni"], [label]) => Operation::Branch(*self.labels.get(label)?),
            (["ld", "param", kind], [target, parameter]) => {
                self.compute(&format!("mov.{kind}"), target, &[unbracket(parameter)?])?
            }
            // Every load really reads memory here, so `volatile` changes nothing.
            (["ld", "volatile", form @ ..] | ["ld", form @ ..], [targets @ .., address]) => {
                let targets = targets.iter().map(|name| self.target(name));
                let targets = targets.collect::<Option<_>>()?;
                Operation::Load(self.access(form, address, targets)?)
            }
            // Shared memory is checked by the word, so a narrower store could not be.
            (["st", .., "u8"], _) => return None,
            (["st", form @ ..], [address, sources @ ..]) => {
                let sources = self.sources(sources)?;
                Operation::Store(self.access(form, address, sources)?)
            }
            (["atom", "global", "add", "u64"], [target, address, addend]) => Operation::AtomicAdd {
                target: self.target(target)?,
                address: self.address(address)?,
                addend: self.source(addend)?,
            },
            (_, [target, sources @ ..]) => self.compute(opcode, target, sources)?,
            _ => return None,
        })
    }

    fn compute(&mut self, opcode: &str, target: &'a str, sources: &[&'a str]) -> Option<Operation> {
        let function = arithmetic::function(opcode)?;
        if function.arity != sources.len() {
            return None;
        }
        let target = self.target(target)?;
        Some(Operation::Compute {
            function,
            target,
            sources: self.sources(sources)?,
        })
    }

    /// `form` is the rest of the opcode, such as `shared.v4.u32`.
    fn access(
        &mut self,
        form: &[&str],
        address: &'a str,
        elements: Vec<Register>,
    ) -> Option<Access> {
        let (space, kind) = match (form, elements.len()) {
            ([space, kind], 1) | ([space, "v2", kind], 2) | ([space, "v4", kind], 4) => {
                (space, kind)
            }
            _ => return None,
        };
        let space = match *space {
            "global" => StateSpace::Global,
            "shared" => StateSpace::Shared,
            _ => return None,
        };
        let width = match *kind {
            "u8" => 1,
            "u32" => 4,
            "u64" if elements.len() <= 2 => 8,
            _ => return None,
        };
        Some(Access {
            space,
            address: self.address(address)?,
            width,
            elements,
        })
    }

    fn address(&mut self, operand: &'a str) -> Option<Address> {
        let sum = unbracket(operand)?;
        let (base, offset) = sum.split_once('+').unwrap_or((sum, "0"));
        Some(Address {
            base: self.source(base)?,
            offset: offset.parse().ok()?,
        })
    }

    fn target(&mut self, name: &'a str) -> Option<Register> {
        let register = self.source(name)?;
        matches!(self.registers[register], Initial::Undefined).then_some(register)
    }

    fn sources(&mut self, names: &[&'a str]) -> Option<Vec<Register>> {
        names.iter().map(|name| self.source(name)).collect()
    }

    fn source(&mut self, name: &'a str) -> Option<Register> {
        if let Some(&register) = self.names.get(name) {
            return Some(register);
        }
        let initial = match name {
            "%tid.x" => Initial::ThreadIndex,
            "%ctaid.x" => Initial::BlockIndex,
            "%nctaid.x" => Initial::GridSize,
            _ => match name.trim_end_matches(|it: char| it.is_ascii_digit()) {
                "%p" | "%rs" | "%r" | "%rd" => Initial::Undefined,
                _ => Initial::Constant(name.parse::<i128>().ok()? as u64),
            },
        };
        Some(self.define(name, initial))
    }
}

fn unbracket(operand: &str) -> Option<&str> {
    operand.strip_prefix('[')?.strip_suffix(']')
}
