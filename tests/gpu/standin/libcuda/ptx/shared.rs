//! A block's shared memory, with a record of who has used each word since the last barrier.

use std::ops::Range;

use super::fault::Fault;

/// The bytes of a bank, and of the unit in which races are found.
pub const WORD: usize = 4;

/// Variables are this far apart, so that an index that is too large does not reach the next.
const SPACING: u64 = 1 << 24;

/// The address of the variable at `position`. It has the alignment that it asks for and no more.
pub fn address_of(position: usize, alignment: u64) -> u64 {
    position as u64 * SPACING + SPACING / 2 + alignment
}

/// The variables of one block.
pub struct SharedMemory(Vec<Variable>);

struct Variable {
    address: u64,
    bytes: Vec<u8>,
    words: Vec<Use>,
}

/// What has happened to a word. The numbers are those of threads.
#[derive(Clone, Copy)]
enum Use {
    Uninitialised,
    /// Written before the last barrier, and not used since.
    Unused,
    ReadBy(u32),
    ReadByMany,
    WrittenBy(u32),
}

impl SharedMemory {
    /// Makes a variable at each of these ranges of addresses.
    pub fn new(variables: &[Range<u64>]) -> SharedMemory {
        let variable = |range: &Range<u64>| {
            let len = (range.end - range.start) as usize;
            let words = vec![Use::Uninitialised; len.div_ceil(WORD)];
            Variable {
                address: range.start,
                bytes: vec![0; len],
                words,
            }
        };
        SharedMemory(variables.iter().map(variable).collect())
    }

    pub fn read(&mut self, thread: u32, address: u64, len: usize) -> Result<&[u8], Fault> {
        let (bytes, words) = self.locate(address, len)?;
        for word in words {
            *word = match *word {
                Use::Uninitialised => return Err(Fault::UninitialisedMemory),
                Use::WrittenBy(writer) if writer != thread => return Err(Fault::Race),
                Use::ReadBy(reader) if reader != thread => Use::ReadByMany,
                Use::Unused => Use::ReadBy(thread),
                unchanged => unchanged,
            };
        }
        Ok(bytes)
    }

    /// Writes whole words.
    pub fn write(&mut self, thread: u32, address: u64, new: &[u8]) -> Result<(), Fault> {
        let (bytes, words) = self.locate(address, new.len())?;
        for word in words {
            *word = match *word {
                Use::ReadByMany => return Err(Fault::Race),
                Use::ReadBy(other) | Use::WrittenBy(other) if other != thread => {
                    return Err(Fault::Race);
                }
                _ => Use::WrittenBy(thread),
            };
        }
        bytes.copy_from_slice(new);
        Ok(())
    }

    /// Nothing before a barrier can race with anything after it.
    pub fn pass_barrier(&mut self) {
        for word in self.0.iter_mut().flat_map(|variable| &mut variable.words) {
            if !matches!(word, Use::Uninitialised) {
                *word = Use::Unused;
            }
        }
    }

    fn locate(&mut self, address: u64, len: usize) -> Result<(&mut [u8], &mut [Use]), Fault> {
        let variable = self
            .0
            .get_mut((address / SPACING) as usize)
            .ok_or(Fault::OutOfBounds)?;
        let start = address
            .checked_sub(variable.address)
            .ok_or(Fault::OutOfBounds)? as usize;
        let end = start + len;
        let bytes = variable
            .bytes
            .get_mut(start..end)
            .ok_or(Fault::OutOfBounds)?;
        Ok((bytes, &mut variable.words[start / WORD..end.div_ceil(WORD)]))
    }
}
