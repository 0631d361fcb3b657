//! Makes an S3 client from the `AWS_*` variables, the only place where secrets come from.

use std::{env, fs};

use object_store::aws::AmazonS3ConfigKey::{
    AccessKeyId, Endpoint, Region, S3Endpoint, SecretAccessKey, Token,
};
use object_store::aws::{AmazonS3, AmazonS3Builder, S3ConditionalPut};
use object_store::{Certificate, ClientOptions, RetryConfig};

use super::error::{Error, Result};
use super::remote_state::BucketOptions;

pub fn connect(remote: &BucketOptions) -> Result<AmazonS3> {
    let builder = AmazonS3Builder::from_env();
    let value = |key| builder.get_config_value(&key);
    // Without keys the library would ask the cloud's metadata address for some.
    let has_keys =
        [AccessKeyId, SecretAccessKey].map(|key| value(key).is_some_and(|it| !it.is_empty()));
    if has_keys != [true; 2] && !remote.instance_credentials {
        return Err(Error::NoCredentials);
    }
    // These go into headers, and the library panics on one that cannot.
    for (key, name) in [
        (AccessKeyId, "AWS_ACCESS_KEY_ID"),
        (Token, "AWS_SESSION_TOKEN"),
        (Region, "AWS_REGION"),
    ] {
        let may_hold = |byte: u8| match key {
            Region => byte.is_ascii_alphanumeric() || b"-_".contains(&byte),
            _ => byte.is_ascii_graphic(),
        };
        if value(key).is_some_and(|text| !text.bytes().all(may_hold)) {
            return Err(Error::Variable(name));
        }
    }
    let endpoint = value(S3Endpoint).or(value(Endpoint));
    if endpoint
        .as_deref()
        .is_some_and(|endpoint| !is_plain_url(endpoint))
    {
        return Err(Error::Variable(
            "AWS_ENDPOINT_URL, which is written https://HOST:PORT,",
        ));
    }

    // The time limits and the retries are the caller's.
    let mut options = ClientOptions::new()
        .with_timeout_disabled()
        .with_allow_http(endpoint.is_some_and(|endpoint| endpoint.starts_with("http://")));
    if let Some(path) = env::var_os("AWS_CA_BUNDLE").filter(|path| !path.is_empty()) {
        let bundle = fs::read(path)
            .ok()
            .and_then(|pem| Certificate::from_pem_bundle(&pem).ok());
        let bundle = bundle.ok_or(Error::Variable("the file that AWS_CA_BUNDLE names"))?;
        options = bundle
            .into_iter()
            .fold(options, ClientOptions::with_root_certificate);
    }
    // It fails only if this has been done before.
    #[expect(
        deprecated,
        reason = "it lacks post-quantum key exchange, but builds far faster"
    )]
    let _ = rustls::crypto::ring::default_provider().install_default();
    builder
        .with_bucket_name(&remote.address.bucket)
        .with_client_options(options)
        .with_retry(RetryConfig {
            max_retries: 0,
            ..RetryConfig::default()
        })
        .with_conditional_put(S3ConditionalPut::ETagMatch)
        .with_disable_bulk_delete(true)
        .build()
        .map_err(|_| Error::Variable("one of the AWS_* variables"))
}

fn is_plain_url(text: &str) -> bool {
    let may_hold = |byte: u8| byte.is_ascii_alphanumeric() || b"-._:/[]".contains(&byte);
    (text.starts_with("http://") || text.starts_with("https://"))
        && text.bytes().all(may_hold)
        && reqwest::Url::parse(text).is_ok()
}
