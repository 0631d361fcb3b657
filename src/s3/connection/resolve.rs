//! Chooses among the variables, what a directory remembers and the profile.

use std::time::Duration;

use super::credentials::KeySource;
use super::issuer::Issuer;
use super::profile::{Profile, ProfileKeys, ProfileName};
use super::settings::Connection;
use super::variables::Variables;
use crate::s3::error::{Error, Result};

/// All that is needed to reach a bucket now.
pub struct Resolved {
    pub connection: Connection,
    /// `None` if the cloud is asked for the machine's keys.
    pub keys: Option<KeySource>,
}

impl Connection {
    /// Reads the variables and the shared files. It runs no program and makes no request.
    pub(in crate::s3) fn resolve(
        variables: &Variables,
        remembered: Option<&Connection>,
        instance_credentials: bool,
        timeout: Duration,
    ) -> Result<Resolved> {
        let keys = variables.keys()?;
        let last_profile = remembered.and_then(|it| it.profile.as_ref());
        // Whoever has keys from elsewhere must not be led astray by a profile they never named.
        let reads_profile = variables.names_a_profile()
            || (keys.is_none() && (last_profile.is_some() || !instance_credentials));
        let name = ProfileName::choose(variables, last_profile);
        let profile = reads_profile.then(|| Profile::read(&name)).transpose()?;

        let mut connection = match (remembered, &profile) {
            (Some(remembered), _) => remembered.clone(),
            (None, Some(profile)) => Connection::of_profile(profile)?,
            (None, None) => Connection::to_amazon(),
        };
        connection.override_with(variables)?;
        // What is missing may have been meant to name a server other than Amazon.
        let knows_server = remembered.is_some() || connection.endpoint.is_some();
        let lacks_file = variables
            .path("AWS_CONFIG_FILE")
            .is_some_and(|it| !it.exists());
        if lacks_file && !(knows_server && keys.is_some()) {
            return Err(name.unusable("the file that AWS_CONFIG_FILE names is missing"));
        }
        let is_missing = profile.as_ref().is_some_and(Profile::is_missing);
        if variables.names_a_profile() && !name.is_default() && is_missing && !knows_server {
            return Err(name.unusable("it is missing"));
        }

        let keys = match (keys, &profile) {
            (Some(keys), _) => Some(KeySource::Variables(keys)),
            (None, Some(profile)) if gives_keys(profile, variables, instance_credentials)? => {
                connection.take_keys_from(profile, &name, variables)?;
                Some(KeySource::Profile(Box::new(Issuer {
                    profile: name,
                    connection: connection.clone(),
                    timeout,
                    instance_credentials,
                })))
            }
            _ if instance_credentials => None,
            _ if name.is_default() && !variables.names_a_profile() => {
                return Err(Error::NoCredentials);
            }
            _ => return Err(name.unusable("it is missing, or has no keys")),
        };
        Ok(Resolved { connection, keys })
    }
}

/// For the AWS tools, a web identity in the variables wins over all in a profile but a role.
fn gives_keys(
    profile: &Profile,
    variables: &Variables,
    instance_credentials: bool,
) -> Result<bool> {
    let has_web_identity = variables.path("AWS_WEB_IDENTITY_TOKEN_FILE").is_some();
    match profile.keys()? {
        Some(ProfileKeys::Role(_)) => Ok(true),
        _ if has_web_identity && !instance_credentials => Err(Error::WebIdentity),
        keys => Ok(keys.is_some() && !has_web_identity),
    }
}
