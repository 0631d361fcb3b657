//! A profile in the shared AWS files, `~/.aws/config` and `~/.aws/credentials`.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use configparser::ini::Ini;
use object_store::aws::AwsCredential;
use serde::{Deserialize, Serialize};

use super::variables::Variables;
use crate::base::text::{self, printable};
use crate::s3::error::{Error, Result};

const DEFAULT: &str = "default";
const LARGEST_FILE: u64 = 4 << 20;
/// Settings that get keys from a service which we do not talk to.
const UNSUPPORTED: [&str; 3] = ["role_arn", "sso_session", "sso_start_url"];

type Section = HashMap<String, Option<String>>;

/// Which profile is meant, and the files that it is in.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ProfileName {
    name: String,
    config_file: Option<PathBuf>,
    credentials_file: Option<PathBuf>,
}

/// The settings of a profile. One that is missing has none.
#[derive(Default)]
pub struct Profile {
    name: ProfileName,
    settings: Section,
    /// The section that its `services` names.
    services: Section,
}

/// What a profile says of its keys.
pub enum ProfileKeys<'a> {
    Written(AwsCredential),
    /// The command that prints them.
    Process(&'a str),
}

impl ProfileName {
    pub fn choose(variables: &Variables, remembered: Option<&ProfileName>) -> ProfileName {
        let remembered = remembered.cloned().unwrap_or_else(|| ProfileName {
            name: DEFAULT.into(),
            ..ProfileName::default()
        });
        let file = |variable, remembered: Option<PathBuf>, in_home| {
            variables
                .path(variable)
                .or_else(|| remembered.filter(|path| is_trusted(path)))
                .or_else(|| Some(variables.home.as_ref()?.join(in_home)))
        };
        ProfileName {
            name: variables
                .first_of(&["AWS_PROFILE"])
                .unwrap_or(remembered.name),
            config_file: file("AWS_CONFIG_FILE", remembered.config_file, ".aws/config"),
            credentials_file: file(
                "AWS_SHARED_CREDENTIALS_FILE",
                remembered.credentials_file,
                ".aws/credentials",
            ),
        }
    }

    pub fn is_default(&self) -> bool {
        self.name == DEFAULT
    }

    /// Whether JSON can hold its paths.
    pub fn is_text(&self) -> bool {
        let mut files = self.config_file.iter().chain(&self.credentials_file);
        files.all(|path| path.to_str().is_some())
    }

    pub fn unusable(&self, why: impl Into<String>) -> Error {
        let files = self.config_file.iter().chain(&self.credentials_file);
        Error::Profile {
            name: printable(&self.name),
            why: why.into(),
            files: files.map(printable).collect::<Vec<_>>().join(" and "),
        }
    }

    /// No message quotes the file, which holds secrets.
    fn read_file(&self, path: Option<&Path>) -> Result<HashMap<String, Section>> {
        let Some(path) = path else {
            return Ok(HashMap::new());
        };
        let unusable = |why: &str| self.unusable(format!("{}: {why}", printable(path)));
        let text = match read_text(path) {
            Err(error)
                if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) =>
            {
                return Ok(HashMap::new());
            }
            text => text.map_err(|error| unusable(&text::cause(&error)))?,
        };
        let mut ini = Ini::new_cs();
        ini.set_multiline(true);
        // A command or a secret may hold `#` and `;`.
        ini.set_inline_comment_symbols(Some(&[]));
        ini.read(text.trim_start_matches('\u{feff}').into())
            .map_err(|_| unusable("it is not an INI file"))
    }
}

/// A profile can run a command. So the owner of a store must not choose the file for root, who may
/// only have come to check that store.
fn is_trusted(path: &Path) -> bool {
    let us = nix::unistd::geteuid().as_raw();
    let is_ours =
        |found: std::fs::Metadata| [0, us].contains(&found.uid()) && found.mode() & 0o002 == 0;
    // Nor may they be able to swap it, between this look and the reading.
    let is_fixed = |directory: &Path| {
        directory.symlink_metadata().is_ok_and(|found| {
            let is_shared = found.mode() & 0o1002 == 0o002 && !found.is_symlink();
            [0, us].contains(&found.uid()) && !is_shared
        })
    };
    let Ok(real) = path.canonicalize() else {
        return false;
    };
    real.metadata().is_ok_and(is_ours)
        && path.ancestors().chain(real.ancestors()).all(is_fixed)
        && File::open(&real).is_ok()
}

fn read_text(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    let mut file = File::open(path)?.take(LARGEST_FILE + 1);
    if file.read_to_end(&mut bytes)? as u64 > LARGEST_FILE {
        return Err(ErrorKind::FileTooLarge.into());
    }
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

impl Profile {
    /// Where both files have a setting, the credentials file wins.
    pub fn read(name: &ProfileName) -> Result<Profile> {
        let config = name.read_file(name.config_file.as_deref())?;
        let mut credentials = name.read_file(name.credentials_file.as_deref())?;
        let mut profile = Profile {
            name: name.clone(),
            ..Profile::default()
        };
        if name.is_default() {
            profile.add(config.get(DEFAULT).cloned());
        }
        profile.add(section(&config, "profile", &name.name));
        profile.add(credentials.remove(&name.name));
        let services = profile.get("services");
        let services = services.and_then(|name| section(&config, "services", name));
        profile.services = services.unwrap_or_default();
        Ok(profile)
    }

    fn add(&mut self, section: Option<Section>) {
        let settings = section.into_iter().flatten();
        self.settings
            .extend(settings.map(|(key, value)| (key.to_ascii_lowercase(), value)));
    }

    pub fn is_missing(&self) -> bool {
        self.settings.is_empty()
    }

    pub fn get(&self, key: &str) -> Option<&str> {
        value(&self.settings, key)
    }

    /// One that is given for S3 alone comes first.
    pub fn endpoint(&self) -> Option<&str> {
        let for_s3 = [&self.services, &self.settings]
            .into_iter()
            .filter_map(|section| value(section, "s3"))
            .flat_map(str::lines)
            .filter_map(|line| line.split_once('='))
            .find(|(key, _)| key.trim() == "endpoint_url");
        for_s3
            .map(|(_, url)| url.trim())
            .or(self.get("endpoint_url"))
    }

    pub fn keys(&self) -> Result<Option<ProfileKeys<'_>>> {
        let process = self.get("credential_process");
        // Keys that are written beside a role are not the role's.
        let unsupported = UNSUPPORTED.into_iter().find(|key| self.get(key).is_some());
        if let (Some(key), None) = (unsupported, process) {
            return Err(self.unusable(format!(
                "dedupfs does not read {key}; use a profile with `credential_process = aws configure export-credentials --profile NAME`"
            )));
        }
        let key_id = self.get("aws_access_key_id");
        match (key_id, self.get("aws_secret_access_key")) {
            (Some(key_id), Some(secret_key)) if unsupported.is_none() => {
                Ok(Some(ProfileKeys::Written(AwsCredential {
                    key_id: key_id.into(),
                    secret_key: secret_key.into(),
                    token: self.get("aws_session_token").map(Into::into),
                })))
            }
            (Some(_), None) | (None, Some(_)) => {
                Err(self.unusable("it needs both aws_access_key_id and aws_secret_access_key"))
            }
            _ => Ok(process.map(ProfileKeys::Process)),
        }
    }

    pub fn unusable(&self, why: impl Into<String>) -> Error {
        self.name.unusable(why)
    }
}

/// The section `[KIND NAME]`. The name may be quoted.
fn section(file: &HashMap<String, Section>, kind: &str, name: &str) -> Option<Section> {
    let is_it = |title: &str| shlex::split(title).is_some_and(|words| words == [kind, name]);
    let (_, section) = file.iter().find(|(title, _)| is_it(title))?;
    Some(section.clone())
}

fn value<'a>(section: &'a Section, key: &str) -> Option<&'a str> {
    let value = section.get(key)?.as_deref()?.trim();
    (!value.is_empty()).then_some(value)
}
