//! Gets a profile's keys: from its files, its command, a role or SSO.

use std::time::{Duration, SystemTime};

use object_store::aws::AwsCredential;
use reqsign_aws_v4::{
    AssumeRoleCredentialProvider, AssumeRoleWithWebIdentityCredentialProvider, Credential,
    RequestSigner, SSOCredentialProvider, StaticCredentialProvider,
};
use reqsign_core::{Context, ProvideCredential, Signer};

use super::adapters::{Http, Ring};
use super::profile::{Profile, ProfileKeys, ProfileName};
use super::variables::{Variables, fits_in_a_header};
use super::{Connection, builder, process};
use crate::base::text::{self, printable};
use crate::s3::error::Result;

/// A longer chain of roles is taken for a loop.
const MOST_ROLES: usize = 16;

/// Some keys, and when they expire.
pub type Keys = (AwsCredential, Option<SystemTime>);

/// A profile, and what is needed to ask for its keys.
#[derive(Debug)]
pub struct Issuer {
    pub profile: ProfileName,
    pub connection: Connection,
    /// For each command and each request.
    pub timeout: Duration,
    /// Whether a role may be assumed with the cloud's keys for this machine.
    pub instance_credentials: bool,
}

impl Issuer {
    /// The files are read anew each time, since other programs rotate the keys in them.
    pub fn issue(&self) -> Result<Keys> {
        let profile = Profile::read(&self.profile)?;
        self.keys(&profile, profile.keys()?, 0)
    }

    /// `roles` is how many roles these keys are for.
    fn keys(&self, profile: &Profile, from: Option<ProfileKeys>, roles: usize) -> Result<Keys> {
        let (keys, expiration) = match from {
            Some(ProfileKeys::Written(keys)) => (keys, None),
            Some(ProfileKeys::Process(command)) => process::run(command, self.timeout)
                .map_err(|failure| profile.unusable(format!("its credential_process {failure}")))?,
            Some(ProfileKeys::Role(arn)) => self.assume_role(profile, arn, roles)?,
            Some(ProfileKeys::Sso) => self.sign_on(profile)?,
            None => return Err(profile.unusable("it is missing, or has no keys")),
        };
        if !fits_in_a_header(&keys.key_id) || !keys.token.as_deref().is_none_or(fits_in_a_header) {
            return Err(profile.unusable("its access key or its session token is malformed"));
        }
        Ok((keys, expiration))
    }

    /// The library's own chain of roles would always go to Amazon, whatever server is named.
    fn assume_role(&self, profile: &Profile, arn: &str, roles: usize) -> Result<Keys> {
        if profile.get("mfa_serial").is_some() {
            return Err(profile.unsupported("mfa_serial"));
        }
        let session = profile.get("role_session_name").unwrap_or("dedupfs");
        let seconds = profile.get("duration_seconds").map_or(Ok(3600), str::parse);
        let seconds = seconds.map_err(|_| profile.unusable("its duration_seconds is malformed"))?;
        let (region, server) = (
            &self.connection.region,
            self.connection.sts_endpoint.as_deref(),
        );
        let context = self.context(profile, server)?;
        let asked = if let Some(file) = profile.get("web_identity_token_file") {
            let mut role =
                AssumeRoleWithWebIdentityCredentialProvider::with_config(arn.into(), file.into())
                    .with_role_session_name(session.into())
                    .with_duration_seconds(seconds)
                    .with_region(region.clone())
                    .with_regional_sts_endpoint();
            if let Some(server) = server {
                role = role.with_sts_endpoint(server);
            }
            self.ask(role, &context)
        } else {
            let source = self.source_of(profile, roles)?;
            let mut keys = StaticCredentialProvider::new(&source.key_id, &source.secret_key);
            if let Some(token) = &source.token {
                keys = keys.with_session_token(token);
            }
            let signer = Signer::new(context.clone(), keys, RequestSigner::new("sts", region));
            let mut role = AssumeRoleCredentialProvider::new(arn.into(), signer)
                .with_role_session_name(session.into())
                .with_duration_seconds(seconds)
                .with_region(region.clone())
                .with_regional_sts_endpoint();
            if let Some(id) = profile.get("external_id") {
                role = role.with_external_id(id.into());
            }
            if let Some(server) = server {
                role = role.with_sts_endpoint(server);
            }
            self.ask(role, &context)
        };
        asked.map_err(|why| {
            // After its code comes the server's complaint, which may repeat a token.
            let why = printable(why.split(':').next().unwrap_or_default());
            profile.unusable(format!("its role was not assumed: {why}"))
        })
    }

    /// The keys with which a profile's role is asked for.
    fn source_of(&self, profile: &Profile, roles: usize) -> Result<AwsCredential> {
        let why = match (
            profile.get("source_profile"),
            profile.get("credential_source"),
        ) {
            (Some(_), None) if roles >= MOST_ROLES => "its source_profile leads round in a loop",
            (Some(name), None) => {
                let source = profile.sibling(name)?;
                return Ok(self.keys(&source, source.keys_as_source()?, roles + 1)?.0);
            }
            (None, Some("Ec2InstanceMetadata" | "EcsContainer")) if self.instance_credentials => {
                let cloud = builder::cloud(&self.connection)?;
                match self.wait(cloud.get_credential()) {
                    Ok(Ok(keys)) => {
                        return Ok(AwsCredential {
                            key_id: keys.key_id.clone(),
                            secret_key: keys.secret_key.clone(),
                            token: keys.token.clone(),
                        });
                    }
                    _ => "the cloud has given no keys for its credential_source",
                }
            }
            (None, Some("Ec2InstanceMetadata" | "EcsContainer")) => {
                "its credential_source needs --instance-credentials"
            }
            (None, Some(_)) => "its credential_source has no keys",
            _ => "its role needs either source_profile or credential_source",
        };
        Err(profile.unusable(why))
    }

    /// Uses the token that `aws sso login` has left.
    fn sign_on(&self, profile: &Profile) -> Result<Keys> {
        let server = Variables::of_this_process().first_of(&["AWS_ENDPOINT_URL_SSO"]);
        let mut sso = SSOCredentialProvider::new().with_profile(profile.name());
        if let Some(server) = &server {
            let server = server.trim_end_matches('/');
            sso = sso.with_endpoint(format!("{server}/federation/credentials"));
        }
        let asked = self.ask(sso, &self.context(profile, server.as_deref())?);
        asked.map_err(|why| profile.unusable(printable(why)))
    }

    fn context(&self, profile: &Profile, server: Option<&str>) -> Result<Context> {
        let http = Http(builder::http_client(&self.connection, server)?);
        Ok(profile.context().with_http_send(http).with_crypto(Ring))
    }

    fn ask(
        &self,
        provider: impl ProvideCredential<Credential = Credential>,
        context: &Context,
    ) -> Result<Keys, String> {
        let given = self.wait(provider.provide_credential(context))?;
        let given = given.map_err(|error| error.to_string())?;
        let given = given.ok_or("its settings must be in the config file")?;
        let keys = AwsCredential {
            key_id: given.access_key_id,
            secret_key: given.secret_access_key,
            token: given.session_token,
        };
        Ok((keys, given.expires_in.map(|time| time.as_system_time())))
    }

    fn wait<T>(&self, answer: impl Future<Output = T>) -> Result<T, String> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build();
        let runtime = runtime.map_err(|error| text::cause(&error))?;
        let answer = runtime.block_on(async { tokio::time::timeout(self.timeout, answer).await });
        answer.map_err(|_| "no answer within --remote-timeout".into())
    }
}
