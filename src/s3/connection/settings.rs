//! The settings of a connection, which a directory remembers.

use std::collections::BTreeMap;
use std::path::PathBuf;

use http::HeaderMap;
use serde::{Deserialize, Serialize};

use super::profile::{Profile, ProfileName};
use super::variables::{self, Variables};
use crate::s3::error::{Error, Result};

const DEFAULT_REGION: &str = "us-east-1";
const ENCRYPTION: &str = "AWS_SERVER_SIDE_ENCRYPTION";
const VIRTUAL_HOSTS: &str = "AWS_VIRTUAL_HOSTED_STYLE_REQUEST";
/// The variables of object_store that change its requests, each with its header in a copy.
const REQUEST_VARIABLES: [(&str, Option<&str>); 7] = [
    (ENCRYPTION, Some("x-amz-server-side-encryption")),
    (
        "AWS_SSE_KMS_KEY_ID",
        Some("x-amz-server-side-encryption-aws-kms-key-id"),
    ),
    (
        "AWS_SSE_BUCKET_KEY_ENABLED",
        Some("x-amz-server-side-encryption-bucket-key-enabled"),
    ),
    (VIRTUAL_HOSTS, None),
    ("AWS_REQUEST_PAYER", None),
    ("AWS_UNSIGNED_PAYLOAD", None),
    ("AWS_SKIP_SIGNATURE", None),
];

/// What a directory remembers of how its bucket was last reached. None of it is secret.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Connection {
    /// `None` is Amazon's.
    pub endpoint: Option<String>,
    pub(super) region: String,
    pub(super) ca_bundle: Option<PathBuf>,
    pub(super) checksum_algorithm: Option<String>,
    /// Those of [`REQUEST_VARIABLES`] that are set.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(super) variables: BTreeMap<String, String>,
    /// Where a profile's role is assumed. `None` is Amazon's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) sts_endpoint: Option<String>,
    /// The last one that gave the keys.
    pub(super) profile: Option<ProfileName>,
}

impl Connection {
    pub(super) fn to_amazon() -> Connection {
        Connection {
            region: DEFAULT_REGION.into(),
            ..Connection::default()
        }
    }

    pub(super) fn of_profile(profile: &Profile) -> Result<Connection> {
        let endpoint = profile.endpoint("s3")?;
        if endpoint.as_deref().is_some_and(|it| !is_plain_url(it)) {
            return Err(profile.unusable("its endpoint_url is not written https://HOST:PORT"));
        }
        let region = profile.get("region").unwrap_or(DEFAULT_REGION);
        if !is_region(region) {
            return Err(profile.unusable("its region is malformed"));
        }
        Ok(Connection {
            endpoint: endpoint.as_deref().map(without_last_slash),
            region: region.into(),
            ca_bundle: profile.get("ca_bundle").map(variables::absolute),
            ..Connection::default()
        })
    }

    pub(super) fn take_keys_from(
        &mut self,
        profile: &Profile,
        name: &ProfileName,
        variables: &Variables,
    ) -> Result<()> {
        self.profile = Some(name.clone()).filter(ProfileName::is_text);
        if profile.get("role_arn").is_some() {
            let named = variables.first_of(&["AWS_ENDPOINT_URL_STS", "AWS_ENDPOINT_URL"]);
            self.sts_endpoint = named
                .or(self.sts_endpoint.take())
                .or(profile.endpoint("sts")?);
        }
        match self.sts_endpoint.as_deref().is_none_or(is_plain_url) {
            true => Ok(()),
            false => {
                Err(profile.unusable("the server for its role is not written https://HOST:PORT"))
            }
        }
    }

    /// Also checks what is left as it was, since people edit `bucket.json`.
    pub(super) fn override_with(&mut self, variables: &Variables) -> Result<()> {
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
        // For the others, an empty variable is the way to have the directory forget.
        if variables.raw("AWS_CA_BUNDLE").is_some() {
            self.ca_bundle = variables.path("AWS_CA_BUNDLE");
        }
        if let Some(algorithm) = variables.raw("AWS_CHECKSUM_ALGORITHM") {
            self.checksum_algorithm = Some(algorithm).filter(|it| !it.is_empty());
        }
        for (name, _) in REQUEST_VARIABLES {
            self.variables
                .extend(variables.raw(name).map(|value| (name.into(), value)));
        }
        let is_known = |name: &str| REQUEST_VARIABLES.iter().any(|it| it.0 == name);
        self.variables
            .retain(|name, value| is_known(name) && !value.is_empty());
        if self
            .ca_bundle
            .as_ref()
            .is_some_and(|it| it.to_str().is_none())
        {
            return Err(Error::CaBundle("its path is not UTF-8".into()));
        }
        Ok(())
    }

    /// What has the server encrypt a copy as it does an upload. `None` if it has no key for that.
    pub fn headers_for_copy(&self) -> Result<Option<HeaderMap>> {
        let mut headers = HeaderMap::new();
        match self.variables.get(ENCRYPTION).map(String::as_str) {
            Some("sse-c") => return Ok(None),
            None => return Ok(Some(headers)),
            Some(_) => {}
        }
        for (name, header) in REQUEST_VARIABLES {
            if let Some((header, value)) = header.zip(self.variables.get(name)) {
                headers.insert(header, value.parse().map_err(|_| Error::Variable(name))?);
            }
        }
        Ok(Some(headers))
    }

    /// With virtual hosts the library leaves the bucket out of the path, and takes a server as it is
    /// named. Unless that name has the bucket, the prefix would be taken for one.
    pub(super) fn require_host_of(&self, bucket: &str) -> Result<()> {
        let is_off =
            |value: &String| ["0", "false", "off", "no", "n"].contains(&&*value.to_lowercase());
        let host = self
            .endpoint
            .as_deref()
            .and_then(|url| url.split_once("://"));
        let names_it = |(_, host): (&str, &str)| {
            (host.strip_prefix(bucket))
                .is_some_and(|rest| rest.is_empty() || rest.starts_with(['.', ':']))
        };
        match self.variables.get(VIRTUAL_HOSTS).is_none_or(is_off) || host.is_none_or(names_it) {
            true => Ok(()),
            false => Err(Error::VirtualHost),
        }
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
