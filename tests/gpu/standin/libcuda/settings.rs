//! How a test configures the stand-in: what it reports, and the faults that it injects.

use std::fs::File;
use std::io::Write;
use std::path::PathBuf;

/// Parsed from words such as `fail=cuLaunchKernel after=3`, which are named after the fields.
pub struct Settings {
    /// The function that fails, or `any`.
    pub fail: String,
    /// How many calls of it succeed first.
    pub after: u32,
    /// The error. From 700 on, all later calls in the context fail too.
    pub code: u32,
    /// The failing call never returns, nor does any later one.
    pub hang: bool,
    /// The results of kernels are damaged.
    pub corrupt: bool,
    /// How the fingerprints are wrong.
    pub lie: Option<Lie>,
    /// The kernel whose launch begins a pause.
    pub pause_at: String,
    /// Milliseconds that each wait for a stream takes at least.
    pub delay: u32,
    pub devices: u32,
    /// The major compute capability.
    pub major: u32,
    /// The driver's CUDA version.
    pub version: u32,
}

/// A way to give wrong fingerprints with no error.
#[derive(Clone, Copy, PartialEq)]
pub enum Lie {
    /// `flip`: one bit of a launch's first fingerprint is wrong.
    Flip,
    /// `misplace`: its first chunk gets the fingerprint of the second.
    Misplace,
    /// `old-results`: the kernels do not run, so the results are those of the batch before.
    OldResults,
    /// `old-batch`: the batch does not arrive, so the kernels work on the one before.
    OldBatch,
}

impl Settings {
    pub fn parse(text: &str) -> Settings {
        let mut settings = Settings {
            fail: String::new(),
            after: 0,
            code: 719,
            hang: false,
            corrupt: false,
            lie: None,
            pause_at: String::new(),
            delay: 0,
            devices: 1,
            major: 8,
            version: 12_000,
        };
        for word in text.split_whitespace() {
            let (key, value) = word.split_once('=').expect("a setting has a value");
            let number = || value.parse::<u32>().expect("the setting is a number");
            match key {
                "fail" => settings.fail = value.into(),
                "after" => settings.after = number(),
                "code" => settings.code = number(),
                "hang" => settings.hang = number() != 0,
                "corrupt" => settings.corrupt = number() != 0,
                "lie" => {
                    settings.lie = Some(match value {
                        "flip" => Lie::Flip,
                        "misplace" => Lie::Misplace,
                        "old-results" => Lie::OldResults,
                        "old-batch" => Lie::OldBatch,
                        _ => panic!("there is no lie {value}"),
                    })
                }
                "pause_at" => settings.pause_at = value.into(),
                "delay" => settings.delay = number(),
                "devices" => settings.devices = number(),
                "major" => settings.major = number(),
                "version" => settings.version = number(),
                _ => panic!("there is no setting {key}"),
            }
        }
        settings
    }

    /// Those in the variable `STANDIN`.
    pub fn from_environment() -> Settings {
        Settings::parse(&std::env::var("STANDIN").unwrap_or_default())
    }
}

/// If `STANDIN_TRIGGER` names a file, no call fails or lies before that exists.
pub fn are_faults_enabled() -> bool {
    std::env::var_os("STANDIN_TRIGGER").is_none_or(|path| PathBuf::from(path).exists())
}

/// The file that `STANDIN_PTX` names, which is run in place of the caller's PTX.
pub fn replacement_ptx() -> Option<String> {
    let path = std::env::var_os("STANDIN_PTX")?;
    Some(std::fs::read_to_string(path).expect("STANDIN_PTX names a file"))
}

/// Adds a line to the file that `STANDIN_TRACE` names.
pub fn trace(line: &str) {
    if let Some(path) = std::env::var_os("STANDIN_TRACE") {
        let file = File::options().create(true).append(true).open(path);
        writeln!(file.expect("STANDIN_TRACE can be opened"), "{line}").unwrap();
    }
}
