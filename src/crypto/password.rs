//! A password, in the one form that all its spellings share.

use unicode_normalization::UnicodeNormalization;
use zeroize::Zeroizing;

/// It is never empty, is wiped when dropped, and cannot be printed.
#[derive(Clone, PartialEq, Eq)]
pub struct Password(Zeroizing<Vec<u8>>);

impl Password {
    /// Leaves out what an editor adds, and gives text the form NFKC. Other bytes stay as they are, so
    /// a file of random bytes will do. `None` if nothing is left.
    pub fn new(bytes: &[u8]) -> Option<Password> {
        let utf16 = from_utf16(bytes);
        let bytes = utf16.as_ref().map_or(bytes, |text| text.as_bytes());
        let mut bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
        while let [rest @ .., b'\r' | b'\n'] = bytes {
            bytes = rest;
        }
        // A buffer that grew would leave a copy behind. NFKC makes text at most 11 times as long.
        let mut normal = Zeroizing::new(Vec::with_capacity(11 * bytes.len()));
        match str::from_utf8(bytes) {
            Ok(text) => {
                let mut characters = text.nfkc().peekable();
                while let Some(character) = characters.next() {
                    if character != '\r' || characters.peek() != Some(&'\n') {
                        normal.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
                    }
                }
            }
            Err(_) => normal.extend_from_slice(bytes),
        }
        (!normal.is_empty()).then_some(Password(normal))
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &self.0
    }
}

/// The text of a file that starts with a byte order mark of UTF-16.
fn from_utf16(bytes: &[u8]) -> Option<Zeroizing<String>> {
    let (units, []) = bytes.as_chunks::<2>() else {
        return None;
    };
    let read = match units.first()? {
        [0xff, 0xfe] => u16::from_le_bytes,
        [0xfe, 0xff] => u16::from_be_bytes,
        _ => return None,
    };
    let mut text = Zeroizing::new(String::with_capacity(2 * bytes.len()));
    for character in char::decode_utf16(units.iter().map(|&unit| read(unit))) {
        text.push(character.ok()?);
    }
    Some(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_to_save_a_text_gives_one_password() {
        let utf16: Vec<u8> = "\u{feff}caf\u{e9} fine\r\n"
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect();
        let texts = [
            "caf\u{e9} fine",
            "cafe\u{301} fine\n",
            "\u{feff}caf\u{e9}\u{a0}\u{fb01}ne\r\n\r\n",
        ];
        for bytes in texts.map(str::as_bytes).into_iter().chain([&utf16[..]]) {
            assert_eq!(
                Password::new(bytes).unwrap().bytes(),
                "caf\u{e9} fine".as_bytes()
            );
        }
        assert_eq!(Password::new(b" a\r\nb \n").unwrap().bytes(), b" a\nb ");
        assert_eq!(Password::new(b"\xff\n\x00").unwrap().bytes(), b"\xff\n\x00");
        for empty in ["", "\n", "\u{feff}\r\n"] {
            assert!(Password::new(empty.as_bytes()).is_none());
        }
    }
}
