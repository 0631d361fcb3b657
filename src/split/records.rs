//! Finds where records end, reading as little as it can.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use memchr::memmem::Finder;

use super::recipe::Recipe;
use super::{Error, encoding};

const LONGEST_DELIMITER: usize = 256;
/// Most records end within the first read. Each further one is twice as long, up to the last.
const FIRST_READ: u64 = 1 << 10;
const LONGEST_READ: u64 = 1 << 20;

/// The bytes that end a record.
#[derive(Clone, Debug)]
pub struct Delimiter(Vec<u8>);

impl Delimiter {
    /// Takes any bytes, and the escapes `\n`, `\r`, `\t`, `\0`, `\\` and `\xNN`.
    pub fn parse(mut text: &[u8]) -> Result<Delimiter, String> {
        let wrong = || r"the escapes are \n, \r, \t, \0, \\ and \xNN".to_owned();
        let digit = |byte: &u8| char::from(*byte).to_digit(16).ok_or_else(wrong);
        let mut bytes = Vec::new();
        loop {
            let (byte, len) = match text {
                [] => break,
                [b'\\', b'n', ..] => (b'\n', 2),
                [b'\\', b'r', ..] => (b'\r', 2),
                [b'\\', b't', ..] => (b'\t', 2),
                [b'\\', b'0', ..] => (0, 2),
                [b'\\', b'\\', ..] => (b'\\', 2),
                [b'\\', b'x', high, low, ..] => ((digit(high)? * 16 + digit(low)?) as u8, 4),
                [b'\\', ..] => return Err(wrong()),
                [byte, ..] => (*byte, 1),
            };
            bytes.push(byte);
            text = &text[len..];
        }
        match bytes.len() {
            1..=LONGEST_DELIMITER => Ok(Delimiter(bytes)),
            _ => Err(format!(
                r"give 1 to {LONGEST_DELIMITER} bytes, such as '\n'"
            )),
        }
    }
}

/// Looks for the ends of records in one file, and counts what it reads.
pub struct Records<'a> {
    file: &'a File,
    len: u64,
    delimiter: Finder<'a>,
    /// A delimiter counts only at multiples of this, the size of the text's code units.
    code_unit: u64,
    pub read_bytes: u64,
}

impl<'a> Records<'a> {
    /// Refuses a file whose first bytes show that the delimiter means nothing in it.
    pub fn new(file: &'a File, len: u64, delimiter: &'a Delimiter) -> Result<Records<'a>, Error> {
        let finder = Finder::new(&delimiter.0);
        let mut records = Records {
            file,
            len,
            delimiter: finder,
            code_unit: 1,
            read_bytes: 0,
        };
        records.code_unit =
            encoding::code_unit_size(&records.read(0, FIRST_READ)?, &delimiter.0)? as u64;
        Ok(records)
    }

    fn read(&mut self, offset: u64, most: u64) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; most.min(self.len - offset) as usize];
        self.file.read_exact_at(&mut bytes, offset)?;
        self.read_bytes += bytes.len() as u64;
        Ok(bytes)
    }

    /// The first offset after `from` where a record surely ends, or the end of the file.
    ///
    /// In `a|||b`, a reader that starts at the front takes only the first `||` for a delimiter. So
    /// one counts here only if it is seen that no other overlaps it from the left.
    pub fn end_after(&mut self, from: u64, recipe: &Recipe) -> io::Result<u64> {
        let width = self.delimiter.needle().len() as u64;
        let has_zero = self.delimiter.needle().contains(&0);
        let mut offset = from;
        let mut most = FIRST_READ;
        let mut clear_from = from + width - 1;
        while offset + width <= self.len {
            let bytes = self.read(offset, most)?;
            let mut at = 0;
            while let Some(found) = self.delimiter.find(&bytes[at..]) {
                let start = offset + (at + found) as u64;
                if start.is_multiple_of(self.code_unit) {
                    if start >= clear_from {
                        return Ok(start + width);
                    }
                    clear_from = start + width;
                }
                at += found + 1;
            }
            offset += bytes.len() as u64 - (width - 1);
            if !has_zero {
                offset = recipe.next_data(offset).unwrap_or(self.len);
            }
            most = LONGEST_READ.min(most * 2);
        }
        Ok(self.len)
    }
}
