//! How a bucket is reached: its server, its region and the source of its keys.
//!
//! Each setting comes from its `AWS_*` variable, else from what the directory remembers, else from
//! the profile in the shared AWS files.

mod builder;
mod credentials;
mod motion;
mod process;
mod profile;
#[cfg(test)]
mod tests;
mod upload_limit;
mod variables;

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::error::{Error, Result};
pub(super) use builder::build;
pub(super) use credentials::Credentials;
use credentials::KeySource;
pub(super) use motion::Motion;
use profile::{Profile, ProfileName};
pub(super) use upload_limit::UploadLimit;
pub(super) use variables::Variables;

const DEFAULT_REGION: &str = "us-east-1";

/// What a directory remembers of how its bucket was last reached. None of it is secret.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Connection {
    /// `None` is Amazon's.
    pub endpoint: Option<String>,
    region: String,
    ca_bundle: Option<PathBuf>,
    checksum_algorithm: Option<String>,
    /// The last one that gave the keys.
    profile: Option<ProfileName>,
}

/// All that is needed to reach a bucket now.
pub(super) struct Resolved {
    pub connection: Connection,
    /// `None` if the cloud is asked for the machine's keys.
    pub keys: Option<KeySource>,
}

impl Connection {
    /// Reads the variables and the shared files. It runs no program and makes no request.
    pub(super) fn resolve(
        variables: &Variables,
        remembered: Option<&Connection>,
        instance_credentials: bool,
    ) -> Result<Resolved> {
        let keys = variables.keys()?;
        let last_profile = remembered.and_then(|it| it.profile.as_ref());
        // Whoever has keys from elsewhere must not be led astray by a profile they never named.
        let reads_profile = variables.names_a_profile()
            || (keys.is_none() && (last_profile.is_some() || !instance_credentials));
        let name = ProfileName::choose(variables, last_profile);
        let profile = if reads_profile {
            Profile::read(&name)?
        } else {
            Profile::default()
        };

        let mut connection = match remembered {
            Some(remembered) => remembered.clone(),
            None => Connection::of_profile(&profile)?,
        };
        connection.override_with(variables)?;
        let is_mistyped = variables.names_a_profile() && !name.is_default() && profile.is_missing();
        if is_mistyped && remembered.is_none() && connection.endpoint.is_none() {
            // It may have been meant to name a server other than Amazon.
            return Err(name.unusable("it is missing"));
        }
        let keys = match keys {
            Some(keys) => Some(KeySource::Variables(keys)),
            None if profile.keys()?.is_some() => {
                connection.profile = Some(name.clone()).filter(ProfileName::is_text);
                Some(KeySource::Profile(name))
            }
            None if instance_credentials => None,
            None if name.is_default() => return Err(Error::NoCredentials),
            None => return Err(name.unusable("it is missing, or has no keys")),
        };
        Ok(Resolved { connection, keys })
    }

    fn of_profile(profile: &Profile) -> Result<Connection> {
        let endpoint = profile.endpoint();
        if endpoint.is_some_and(|endpoint| !is_plain_url(endpoint)) {
            return Err(profile.unusable("its endpoint_url is not written https://HOST:PORT"));
        }
        let region = profile.get("region").unwrap_or(DEFAULT_REGION);
        if !is_region(region) {
            return Err(profile.unusable("its region is malformed"));
        }
        Ok(Connection {
            endpoint: endpoint.map(without_last_slash),
            region: region.into(),
            ca_bundle: profile.get("ca_bundle").map(variables::absolute),
            checksum_algorithm: None,
            profile: None,
        })
    }

    /// Also checks what is left as it was, since people edit `bucket.json`.
    fn override_with(&mut self, variables: &Variables) -> Result<()> {
        // An empty one is refused: it is a slip in a script, and must not come to mean Amazon.
        let names = ["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"];
        if let Some(endpoint) = names.into_iter().find_map(|name| variables.raw(name)) {
            self.endpoint = Some(without_last_slash(&endpoint));
        }
        if self.endpoint.as_deref().is_some_and(|it| !is_plain_url(it)) {
            return Err(Error::Variable(
                "AWS_ENDPOINT_URL, which is written https://HOST:PORT,",
            ));
        }
        if let Some(region) = variables.first_of(&["AWS_REGION", "AWS_DEFAULT_REGION"]) {
            self.region = region;
        }
        if !is_region(&self.region) {
            return Err(Error::Variable("AWS_REGION"));
        }
        // For these two, an empty variable is the way to have the directory forget.
        if variables.raw("AWS_CA_BUNDLE").is_some() {
            self.ca_bundle = variables.path("AWS_CA_BUNDLE");
        }
        if let Some(algorithm) = variables.raw("AWS_CHECKSUM_ALGORITHM") {
            self.checksum_algorithm = Some(algorithm).filter(|it| !it.is_empty());
        }
        if self
            .ca_bundle
            .as_ref()
            .is_some_and(|it| it.to_str().is_none())
        {
            return Err(Error::CaBundle("its path is not UTF-8".into()));
        }
        Ok(())
    }

    /// The server, as a message names it.
    pub fn server(&self) -> &str {
        self.endpoint.as_deref().unwrap_or("Amazon S3")
    }
}

fn without_last_slash(endpoint: &str) -> String {
    endpoint.trim_end_matches('/').into()
}

/// It goes into a header, and the library panics on one that cannot.
fn is_region(text: &str) -> bool {
    let may_hold = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
    !text.is_empty() && text.bytes().all(may_hold)
}

/// Such a URL cannot hold a user or a password, so it may be stored and printed.
fn is_plain_url(text: &str) -> bool {
    let may_hold = |byte: u8| byte.is_ascii_alphanumeric() || b"-._:/[]".contains(&byte);
    (text.starts_with("http://") || text.starts_with("https://"))
        && text.bytes().all(may_hold)
        && reqwest::Url::parse(text).is_ok()
}
