//! Chooses a profile in the shared AWS files, and says where its keys come from.

use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use object_store::aws::AwsCredential;
use reqsign_aws_v4::Profile as Section;
use reqsign_core::Context;
use serde::{Deserialize, Serialize};

use super::files::{Files, Which};
use super::variables::Variables;
use crate::base::text::printable;
use crate::s3::error::{Error, Result};

const DEFAULT: &str = "default";
const PAIR: [&str; 2] = ["aws_access_key_id", "aws_secret_access_key"];
const SSO: [&str; 4] = [
    "sso_session",
    "sso_start_url",
    "sso_account_id",
    "sso_role_name",
];
/// With those, all that makes a section matter to us.
const OTHER_SETTINGS: [&str; 8] = [
    "ca_bundle",
    "credential_process",
    "endpoint_url",
    "login_session",
    "region",
    "role_arn",
    "s3",
    "services",
];

/// Which profile is meant, and the files that it is in.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ProfileName {
    name: String,
    config_file: Option<PathBuf>,
    credentials_file: Option<PathBuf>,
}

/// The settings of a profile. One that is missing has none.
pub struct Profile {
    name: ProfileName,
    files: Files,
    settings: Section,
    /// Those of them that are in the credentials file.
    in_credentials: Section,
}

/// What a profile says of its keys.
pub enum ProfileKeys<'a> {
    Written(AwsCredential),
    /// The command that prints them.
    Process(&'a str),
    /// The ARN of a role.
    Role(&'a str),
    Sso,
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
                .first_of(&["AWS_PROFILE", "AWS_DEFAULT_PROFILE"])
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

impl Profile {
    /// Refuses a profile whose settings the AWS tools would not find, or would find elsewhere.
    pub fn read(name: &ProfileName) -> Result<Profile> {
        let files = Files::read(
            name.config_file.as_deref(),
            name.credentials_file.as_deref(),
        );
        Profile::within(files.map_err(|why| name.unusable(why))?, name.clone())
    }

    fn within(files: Files, name: ProfileName) -> Result<Profile> {
        let section = |which, title: &str| {
            files
                .section(which, title)
                .map_err(|why| name.unusable(why))
        };
        let (bare, titled) = (&name.name, &format!("profile {}", name.name));
        let is_used = |which, title: &str| Ok::<_, Error>(has_settings(&section(which, title)?));
        let in_config = [
            is_used(Which::Config, bare)?,
            is_used(Which::Config, titled)?,
        ];
        let in_credentials = section(Which::Credentials, bare)?;
        let mistake = match in_config {
            [true, true] if name.is_default() => {
                Some("the config file has both [default] and [profile default]".into())
            }
            [true, false] if !name.is_default() => {
                Some(format!("in the config file, its title must be [{titled}]"))
            }
            _ if !has_settings(&in_credentials) && is_used(Which::Credentials, titled)? => Some(
                format!("in the credentials file, its title must be [{bare}]"),
            ),
            _ if is_used(Which::Config, "DEFAULT")? || is_used(Which::Credentials, "DEFAULT")? => {
                Some("only some AWS tools read [DEFAULT]; move its settings to each profile".into())
            }
            _ => None::<String>,
        };
        if let Some(why) = mistake {
            return Err(name.unusable(printable(why)));
        }
        Ok(Profile {
            settings: files.profile(bare).map_err(|why| name.unusable(why))?,
            in_credentials,
            files,
            name,
        })
    }

    /// Another profile in the same files.
    pub fn sibling(&self, name: &str) -> Result<Profile> {
        let name = ProfileName {
            name: name.into(),
            ..self.name.clone()
        };
        Profile::within(self.files.clone(), name)
    }

    pub fn name(&self) -> &str {
        &self.name.name
    }

    pub fn context(&self) -> Context {
        self.files.context()
    }

    pub fn is_missing(&self) -> bool {
        !has_settings(&self.settings)
    }

    pub fn get(&self, key: &str) -> Option<&str> {
        value(&self.settings, key)
    }

    /// The server of a service, such as `s3`. One that is given for that alone comes first.
    pub fn endpoint(&self, service: &str) -> Result<Option<String>> {
        let title = self.get("services").map(|name| format!("services {name}"));
        let services = title.map(|title| self.files.section(Which::Config, &title));
        let services = services.transpose().map_err(|why| self.unusable(why))?;
        let nested = (services.iter().chain([&self.settings]))
            .filter_map(|section| value(section, service))
            .flat_map(str::lines)
            .filter_map(|line| line.split_once('='))
            .find(|(key, _)| key.trim() == "endpoint_url");
        let url = nested.map(|(_, url)| url.trim());
        Ok(url.or(self.get("endpoint_url")).map(Into::into))
    }

    /// Where its keys come from, in the order in which the AWS command line looks.
    pub fn keys(&self) -> Result<Option<ProfileKeys<'_>>> {
        match self.get("role_arn") {
            Some(arn) => Ok(Some(ProfileKeys::Role(arn))),
            None => self.own_keys(),
        }
    }

    /// Where its keys come from if a role names it as its source. Keys that are written in it then
    /// win over its own role, so it may be its own source.
    pub fn keys_as_source(&self) -> Result<Option<ProfileKeys<'_>>> {
        match self.written_keys(&self.settings)? {
            Some(_) => self.own_keys(),
            None => self.keys(),
        }
    }

    fn own_keys(&self) -> Result<Option<ProfileKeys<'_>>> {
        if SSO.iter().any(|key| self.get(key).is_some()) {
            return Ok(Some(ProfileKeys::Sso));
        }
        if let Some(keys) = self.written_keys(&self.in_credentials)? {
            return Ok(Some(keys));
        }
        if self.get("login_session").is_some() {
            return Err(self.unsupported("login_session"));
        }
        match self.get("credential_process") {
            Some(command) => Ok(Some(ProfileKeys::Process(command))),
            None => self.written_keys(&self.settings),
        }
    }

    fn written_keys(&self, section: &Section) -> Result<Option<ProfileKeys<'_>>> {
        let [key_id, secret_key] = PAIR.map(|key| value(section, key));
        let token = value(section, "aws_security_token").or(value(section, "aws_session_token"));
        let is_quoted = |it: &&str| it.starts_with(['"', '\'']) && it.ends_with(['"', '\'']);
        if [key_id, secret_key, token].iter().flatten().any(is_quoted) {
            return Err(
                self.unusable("its keys are in quotes, which would be taken for a part of them")
            );
        }
        match (key_id, secret_key) {
            (Some(key_id), Some(secret_key)) => Ok(Some(ProfileKeys::Written(AwsCredential {
                key_id: key_id.into(),
                secret_key: secret_key.into(),
                token: token.map(Into::into),
            }))),
            (None, None) => Ok(None),
            _ => Err(self.unusable("it needs both aws_access_key_id and aws_secret_access_key")),
        }
    }

    /// For a setting that needs a person, or a service that the library does not talk to.
    pub fn unsupported(&self, key: &str) -> Error {
        self.unusable(format!(
            "dedupfs does not read {key}; use a profile with `credential_process = aws configure export-credentials --profile NAME`"
        ))
    }

    pub fn unusable(&self, why: impl Into<String>) -> Error {
        self.name.unusable(why)
    }
}

fn has_settings(section: &Section) -> bool {
    let mut keys = PAIR.iter().chain(&SSO).chain(&OTHER_SETTINGS);
    keys.any(|key| value(section, key).is_some())
}

fn value<'a>(section: &'a Section, key: &str) -> Option<&'a str> {
    section.get(key).map(str::trim).filter(|it| !it.is_empty())
}
