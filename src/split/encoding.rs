//! Tells from a file's first bytes whether a delimiter can be looked for in it.

use super::Error;

const COMPRESSORS: [(&str, &[u8]); 8] = [
    ("gzip", b"\x1f\x8b\x08"),
    ("zstd", b"\x28\xb5\x2f\xfd"),
    ("xz", b"\xfd7zXZ\0"),
    ("lz4", b"\x04\x22\x4d\x18"),
    ("zip", b"PK\x03\x04"),
    ("7-Zip", b"7z\xbc\xaf\x27\x1c"),
    ("Snappy", b"\xff\x06\0\0sNaPpY"),
    ("compress", b"\x1f\x9d\x90"),
];

/// An encoding whose code units have several bytes.
#[derive(Clone, Copy, Debug)]
struct Wide {
    name: &'static str,
    /// As it is typed after `--delimiter`.
    newline: &'static str,
    /// The byte-order mark, which is one unit.
    mark: &'static [u8],
    /// Where in a unit its lowest byte is.
    low: usize,
}

/// UTF-32 is first, because its mark can start with that of UTF-16.
const WIDE: [Wide; 4] = [
    Wide {
        name: "UTF-32LE",
        newline: r"\n\0\0\0",
        mark: b"\xff\xfe\0\0",
        low: 0,
    },
    Wide {
        name: "UTF-32BE",
        newline: r"\0\0\0\n",
        mark: b"\0\0\xfe\xff",
        low: 3,
    },
    Wide {
        name: "UTF-16LE",
        newline: r"\n\0",
        mark: b"\xff\xfe",
        low: 0,
    },
    Wide {
        name: "UTF-16BE",
        newline: r"\0\n",
        mark: b"\xfe\xff",
        low: 1,
    },
];

impl Wide {
    fn is_ascii(&self, unit: &[u8]) -> bool {
        let is_text = |byte: u8| byte.is_ascii_graphic() || byte.is_ascii_whitespace();
        unit.iter().enumerate().all(|(at, &byte)| {
            if at == self.low {
                is_text(byte)
            } else {
                byte == 0
            }
        })
    }

    /// For text with no mark: whether most of it is ASCII in this encoding.
    fn fits(&self, head: &[u8]) -> bool {
        let units = head.chunks_exact(self.mark.len());
        units.len() >= 4 && units.clone().filter(|it| self.is_ascii(it)).count() * 2 > units.len()
    }
}

/// The size of the code units of a file that starts with `head`.
pub fn code_unit_size(head: &[u8], delimiter: &[u8]) -> Result<usize, Error> {
    if let Some((name, _)) = COMPRESSORS
        .iter()
        .find(|(_, magic)| head.starts_with(magic))
    {
        return Err(Error::Compressed(name));
    }
    // "BZh" could start a text, so the mark of the first block must follow.
    if head.starts_with(b"BZh") && head.get(4..10) == Some(b"1AY&SY") {
        return Err(Error::Compressed("bzip2"));
    }
    let marked = WIDE.iter().find(|wide| head.starts_with(wide.mark));
    // Records of one letter that end in a zero byte look just like UTF-16.
    let unmarked = || {
        WIDE.iter()
            .find(|wide| delimiter != b"\0" && wide.fits(head))
    };
    let Some(wide) = marked.or_else(unmarked) else {
        return Ok(1);
    };
    let unit = wide.mark.len();
    match delimiter.len().is_multiple_of(unit) && delimiter.contains(&0) {
        true => Ok(unit),
        false => Err(Error::WideText {
            encoding: wide.name,
            newline: wide.newline,
        }),
    }
}
