//! Names and sizes as people read and type them.

use std::ffi::OsStr;
use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

/// A name of any bytes as text that is safe on a terminal. Control characters and bytes that are
/// not UTF-8 become `\xNN`, and a backslash is doubled, so different names stay different.
pub fn printable(name: impl AsRef<OsStr>) -> String {
    let mut text = String::new();
    let escape = |text: &mut String, bytes: &[u8]| {
        for byte in bytes {
            let _ = write!(text, "\\x{byte:02x}");
        }
    };
    for part in name.as_ref().as_bytes().utf8_chunks() {
        for character in part.valid().chars() {
            match character {
                '\\' => text.push_str("\\\\"),
                c if c.is_control() => escape(&mut text, c.encode_utf8(&mut [0; 4]).as_bytes()),
                c => text.push(c),
            }
        }
        escape(&mut text, part.invalid());
    }
    text
}

pub fn printable_bytes(name: &[u8]) -> String {
    printable(OsStr::from_bytes(name))
}

/// The name that [`printable`] shows as `text`. `None` if a backslash in it starts no escape.
pub fn parse_printable(text: &[u8]) -> Option<Vec<u8>> {
    let digit = |byte: &u8| char::from(*byte).to_digit(16).map(|digit| digit as u8);
    let mut name = Vec::with_capacity(text.len());
    let mut rest = text;
    loop {
        let (byte, after) = match rest {
            [] => return Some(name),
            [b'\\', b'\\', after @ ..] => (b'\\', after),
            [b'\\', b'x', high, low, after @ ..] => (digit(high)? << 4 | digit(low)?, after),
            [b'\\', ..] => return None,
            [byte, after @ ..] => (*byte, after),
        };
        name.push(byte);
        rest = after;
    }
}

/// The name that was meant: the typed bytes if they name something, and otherwise the existing
/// name that is printed so. If neither exists, it is the typed bytes.
pub fn resolve_typed(typed: &[u8], exists: impl Fn(&[u8]) -> bool) -> Vec<u8> {
    parse_printable(typed)
        .filter(|name| name != typed && !exists(typed) && exists(name))
        .unwrap_or_else(|| typed.to_vec())
}

/// Seconds since 1970, as `2001-09-09T01:46:40Z`.
pub fn utc(seconds: u64) -> String {
    let time = i64::try_from(seconds)
        .ok()
        .and_then(|seconds| jiff::Timestamp::from_second(seconds).ok());
    time.map_or(seconds.to_string(), |time| time.to_string())
}

/// Reads `4096`, `64K`, `64k`, `64KiB`, `64 KB` or `1.5G`. Every unit is a power of 1024.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let wrong = || "write a size such as 4096, 64K or 1.5G".to_owned();
    let lower = text.trim().to_ascii_lowercase();
    let bare = lower
        .strip_suffix("ib")
        .or(lower.strip_suffix('b'))
        .unwrap_or(&lower);
    let number = bare.trim_end_matches(char::is_alphabetic).trim_end();
    // "1,5G" is 1.5 to some and 15 to others, so nothing but digits and a point will do.
    if !number
        .bytes()
        .all(|byte| byte.is_ascii_digit() || byte == b'.')
    {
        return Err(wrong());
    }
    parse_size::Config::new()
        .with_binary()
        .parse_size(bare)
        .map_err(|_| wrong())
}

const TIME_UNITS: [(char, u64); 6] = [
    ('y', 365 * 86_400),
    ('w', 7 * 86_400),
    ('d', 86_400),
    ('h', 3600),
    ('m', 60),
    ('s', 1),
];

/// Reads `90`, `30s`, `10m`, `12h`, `14d`, `2w`, `1y` or `1h30m`. A bare number is seconds.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let text: String = text.split_whitespace().collect();
    // To some programs `M` is a month.
    let text = if text.contains('M') {
        String::new()
    } else {
        text.to_ascii_lowercase()
    };
    let part = |part: &str| {
        let (unit, length) = TIME_UNITS
            .into_iter()
            .find(|(unit, _)| part.ends_with(*unit))?;
        part.strip_suffix(unit)?
            .parse::<u64>()
            .ok()?
            .checked_mul(length)
    };
    let mut parts = text.split_inclusive(char::is_alphabetic);
    let seconds = text
        .parse()
        .ok()
        .or_else(|| parts.try_fold(0u64, |sum, next| sum.checked_add(part(next)?)));
    match seconds {
        Some(seconds @ ..=0xffff_ffff) if !text.is_empty() => Ok(Duration::from_secs(seconds)),
        _ => Err("write a duration such as 90, 30s, 10m, 12h, 14d or 1h30m".into()),
    }
}

/// Reads a duration whose days, weeks and years follow the calendar, where a day can have 25 hours.
pub fn parse_span(text: &str) -> Result<jiff::Span, String> {
    let seconds = parse_duration(text)?.as_secs();
    let mut in_days = 0;
    for part in text
        .to_ascii_lowercase()
        .split_inclusive(char::is_alphabetic)
    {
        if part.ends_with(['y', 'w', 'd']) {
            in_days += parse_duration(part)?.as_secs();
        }
    }
    let span = jiff::Span::new().days((in_days / 86_400) as i64);
    Ok(span.seconds((seconds - in_days) as i64))
}

/// A duration as it would be typed.
pub fn duration(seconds: u64) -> String {
    let divides = |(_, length): &(char, u64)| seconds > 0 && seconds.is_multiple_of(*length);
    let (unit, length) = TIME_UNITS
        .into_iter()
        .skip(2)
        .find(divides)
        .unwrap_or(('s', 1));
    format!("{}{unit}", seconds / length)
}

/// A size for a report, in powers of 1024 like the sizes that users type.
pub fn size(bytes: u64) -> String {
    indicatif::BinaryBytes(bytes).to_string()
}

/// A size as it would be typed: `64K`, or `1000` where no unit divides it.
pub fn exact_size(bytes: u64) -> String {
    [(30, 'G'), (20, 'M'), (10, 'K')]
        .into_iter()
        .find(|(shift, _)| bytes > 0 && bytes.is_multiple_of(1 << shift))
        .map_or(bytes.to_string(), |(shift, unit)| {
            format!("{}{unit}", bytes >> shift)
        })
}

/// What went wrong in a system call, without the "(os error N)" that means nothing to a user.
pub fn cause(error: &std::io::Error) -> String {
    let text = error.to_string();
    let mut text = text
        .split(" (os error")
        .next()
        .unwrap_or_default()
        .trim()
        .to_owned();
    if error.raw_os_error().is_some()
        && let Some(first) = text.get_mut(..1)
    {
        first.make_ascii_lowercase();
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_are_read_as_people_write_them() {
        for (text, seconds) in [
            ("90", 90),
            ("30s", 30),
            ("1h30m", 5400),
            (" 14 D", 1_209_600),
            ("0", 0),
        ] {
            assert_eq!(
                parse_duration(text),
                Ok(Duration::from_secs(seconds)),
                "{text}"
            );
        }
        for text in [
            "",
            "h",
            "1h30",
            "-1s",
            "1.5h",
            "3M",
            "10x",
            "99999999999999999999d",
            "٣s",
        ] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
        assert_eq!(
            [0, 90, 7200, 30 * 86_400].map(duration),
            ["0s", "90s", "2h", "30d"]
        );
    }

    #[test]
    fn sizes_are_read_as_people_type_them() {
        for text in [
            "65536", "64K", "64k", "64KiB", "64kb", " 64 KB ", "0.0625M", "65536B",
        ] {
            assert_eq!(parse_size(text), Ok(65536), "{text}");
        }
        assert_eq!(parse_size("1.5G"), Ok(3 << 29));
    }

    #[test]
    fn doubtful_sizes_are_refused() {
        for text in [
            "",
            "K",
            "-1",
            "1,5G",
            "1 5G",
            "64Q",
            "1.2.3",
            "99999999999T",
            "0x10",
        ] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn printed_names_read_back() {
        let name: Vec<u8> = (0..=255).chain(*b"\\x41 caf\xc3\xa9").collect();
        let printed = printable_bytes(&name);
        assert_eq!(parse_printable(printed.as_bytes()), Some(name));
        for text in [r"a\b", r"a\", r"\x4", r"\x+4", r"\xzz"] {
            assert_eq!(parse_printable(text.as_bytes()), None, "{text}");
        }
    }

    #[test]
    fn names_of_any_bytes_print_as_harmless_text() {
        let name = OsStr::from_bytes(b"caf\xc3\xa9 \xff\x1b[2J\n\\");
        assert_eq!(printable(name), "café \\xff\\x1b[2J\\x0a\\\\");
    }
}
