//! The `AWS_*` variables.

use std::collections::HashMap;
use std::env;
use std::ffi::OsString;
use std::path::{self, Path, PathBuf};

use object_store::aws::AwsCredential;

use crate::s3::error::{Error, Result};

/// The variables that a process was started with, and its user's home directory.
pub struct Variables {
    pub(super) values: HashMap<OsString, OsString>,
    pub(super) home: Option<PathBuf>,
}

impl Variables {
    pub fn of_this_process() -> Variables {
        let is_ours = |name: &OsString| name.as_encoded_bytes().starts_with(b"AWS_");
        Variables {
            values: env::vars_os().filter(|(name, _)| is_ours(name)).collect(),
            // Without HOME, as at boot, this asks the user database.
            home: dirs::home_dir(),
        }
    }

    /// The value, even if it is empty.
    pub(super) fn raw(&self, name: &str) -> Option<String> {
        let value = self.values.get(&OsString::from(name))?;
        Some(value.to_string_lossy().into_owned())
    }

    /// The first of their values that is not empty.
    pub(super) fn first_of(&self, names: &[&str]) -> Option<String> {
        let mut values = names.iter().filter_map(|name| self.raw(name));
        values.find(|value| !value.is_empty())
    }

    pub(super) fn path(&self, name: &str) -> Option<PathBuf> {
        let value = self.values.get(&OsString::from(name));
        let path = Path::new(value.filter(|value| !value.is_empty())?);
        // No shell reads a unit's `Environment=`.
        Some(match (path.strip_prefix("~"), &self.home) {
            (Ok(rest), Some(home)) => home.join(rest),
            _ => absolute(path),
        })
    }

    pub(super) fn names_a_profile(&self) -> bool {
        let names = [
            "AWS_PROFILE",
            "AWS_DEFAULT_PROFILE",
            "AWS_CONFIG_FILE",
            "AWS_SHARED_CREDENTIALS_FILE",
        ];
        self.first_of(&names).is_some()
    }

    /// Half a pair is refused, since other keys in its place would be a surprise.
    pub(super) fn keys(&self) -> Result<Option<AwsCredential>> {
        let key_id = self.first_of(&["AWS_ACCESS_KEY_ID"]);
        let (key_id, secret_key) = match (key_id, self.first_of(&["AWS_SECRET_ACCESS_KEY"])) {
            (Some(key_id), Some(secret_key)) => (key_id, secret_key),
            (None, None) => return Ok(None),
            _ => return Err(Error::HalfOfTheKeys),
        };
        if !fits_in_a_header(&key_id) {
            return Err(Error::Variable("AWS_ACCESS_KEY_ID"));
        }
        let token = self.first_of(&["AWS_SESSION_TOKEN", "AWS_TOKEN"]);
        if token.as_deref().is_some_and(|it| !fits_in_a_header(it)) {
            return Err(Error::Variable("AWS_SESSION_TOKEN"));
        }
        Ok(Some(AwsCredential {
            key_id,
            secret_key,
            token,
        }))
    }
}

/// Files are read again later, when a mount has left its working directory.
pub(super) fn absolute(path: impl AsRef<Path>) -> PathBuf {
    path::absolute(&path).unwrap_or_else(|_| path.as_ref().into())
}

/// The library panics on a header that it cannot make.
pub(super) fn fits_in_a_header(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_graphic())
}
