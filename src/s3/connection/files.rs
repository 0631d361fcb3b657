//! The shared AWS files, `~/.aws/config` and `~/.aws/credentials`, as reqsign is given them.
//!
//! The library takes a file that it cannot read for an empty one. So both are read here first, and
//! it sees only their text, and none of this process's variables.

use std::fmt;
use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::path::Path;

use futures_util::FutureExt;
use reqsign_aws_v4::{Profile, SharedConfig};
use reqsign_core::{Context, FileRead, StaticEnv};

use crate::base::text::{self, printable};

const LARGEST_FILE: u64 = 4 << 20;

/// One of the two files.
#[derive(Clone, Copy)]
pub enum Which {
    Config,
    Credentials,
}

/// The text of both files.
#[derive(Clone, Default)]
pub struct Files {
    config: String,
    credentials: String,
}

impl Which {
    /// What the library asks for in place of its path.
    fn alias(self) -> &'static str {
        match self {
            Which::Config => "<config>",
            Which::Credentials => "<credentials>",
        }
    }
}

impl Files {
    /// A missing file counts as empty. An error names a file, and never quotes it.
    pub fn read(config: Option<&Path>, credentials: Option<&Path>) -> Result<Files, String> {
        let mut files = Files::default();
        for (which, path) in [(Which::Config, config), (Which::Credentials, credentials)] {
            let Some(path) = path else { continue };
            let unusable = |why: String| format!("{}: {why}", printable(path));
            let text = match read_text(path) {
                Err(error) if is_missing(&error) => continue,
                text => text.map_err(|error| unusable(text::cause(&error)))?,
            };
            match which {
                Which::Config => files.config = text.lines().map(without_quoted_title).collect(),
                Which::Credentials => files.credentials = text,
            }
            files.section(which, "").map_err(unusable)?;
        }
        Ok(files)
    }

    /// The section with just this title in one file. One that is missing has no settings.
    pub fn section(&self, which: Which, title: &str) -> Result<Profile, String> {
        // Titles in a credentials file are taken as they stand.
        let alone = SharedConfig::new().with_config_file("");
        self.load(
            alone
                .with_credentials_file(which.alias())
                .with_profile(title),
        )
    }

    /// A profile's settings in both files. Where both have one, the credentials file wins.
    pub fn profile(&self, name: &str) -> Result<Profile, String> {
        self.load(SharedConfig::new().with_profile(name))
    }

    /// What the library's providers of keys run in.
    pub fn context(&self) -> Context {
        let envs = [
            ("AWS_CONFIG_FILE", Which::Config),
            ("AWS_SHARED_CREDENTIALS_FILE", Which::Credentials),
        ];
        let variables = StaticEnv {
            home_dir: dirs::home_dir(),
            envs: (envs.map(|(name, which)| (name.into(), which.alias().into()))).into(),
        };
        let context = Context::new().with_file_read(self.clone());
        context.with_env(variables)
    }

    fn load(&self, config: SharedConfig) -> Result<Profile, String> {
        let loaded = config.load(&self.context()).now_or_never();
        let loaded = loaded.ok_or("the library did not read it at once")?;
        loaded.map_err(|error| error.to_string())
    }
}

/// Any other path is that of a token, for SSO or a web identity.
impl FileRead for Files {
    async fn file_read(&self, path: &str) -> reqsign_core::Result<Vec<u8>> {
        Ok(match path {
            _ if path == Which::Config.alias() => self.config.clone().into(),
            _ if path == Which::Credentials.alias() => self.credentials.clone().into(),
            _ => read_text(path.as_ref())?.into(),
        })
    }
}

/// They hold secrets.
impl fmt::Debug for Files {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Files").finish_non_exhaustive()
    }
}

fn is_missing(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory)
}

/// The AWS tools take any line end, and the library would take a file with bare CRs for one line.
fn read_text(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    let mut file = File::open(path)?.take(LARGEST_FILE + 1);
    if file.read_to_end(&mut bytes)? as u64 > LARGEST_FILE {
        return Err(ErrorKind::FileTooLarge.into());
    }
    let text = String::from_utf8(bytes).map_err(|_| io::Error::other("it is not UTF-8"))?;
    let text = text.trim_start_matches('\u{feff}');
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

/// `aws configure` writes `[profile 'two words']`, whose quotes the library takes for a part of the name.
fn without_quoted_title(line: &str) -> String {
    let title = line.strip_prefix('[').and_then(|it| it.split_once(']'));
    match title.and_then(|(title, _)| shlex::split(title)).as_deref() {
        Some([kind, name]) => format!("[{kind} {name}]\n"),
        _ => format!("{line}\n"),
    }
}
