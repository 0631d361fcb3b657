//! Makes an S3 client from the `AWS_*` variables, the only place where secrets come from.

use std::{env, fs, path};

use object_store::aws::AmazonS3ConfigKey::{
    AccessKeyId, ContainerAuthorizationTokenFile, Endpoint, Region, S3Endpoint, SecretAccessKey,
    Token, WebIdentityTokenFile,
};
use object_store::aws::{AmazonS3, AmazonS3Builder, S3ConditionalPut};
use object_store::{Certificate, ClientOptions, RetryConfig};

use super::error::{Error, Result, first_cause};
use super::remote_state::BucketOptions;
use crate::base::text;

/// Checks the variables, and makes no request yet.
pub fn connect(bucket: &BucketOptions) -> Result<AmazonS3> {
    let builder = AmazonS3Builder::from_env();
    let value = |key| builder.get_config_value(&key);
    // Without keys the library would ask the cloud's metadata address for some.
    let is_set = |key| value(key).is_some_and(|text| !text.is_empty());
    let has_keys = is_set(AccessKeyId) && is_set(SecretAccessKey);
    if !has_keys && !bucket.instance_credentials {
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

    let is_http = endpoint.is_some_and(|endpoint| endpoint.starts_with("http://"));
    // It fails only if this has been done before.
    #[expect(
        deprecated,
        reason = "it lacks post-quantum key exchange, but builds far faster"
    )]
    let _ = rustls::crypto::ring::default_provider().install_default();
    // The time limits and the retries are the caller's.
    let mut options = ClientOptions::new()
        .with_timeout_disabled()
        .with_allow_http(is_http);
    for certificate in extra_roots()? {
        options = options.with_root_certificate(certificate);
    }
    let builder = with_absolute_paths(builder)
        .with_bucket_name(&bucket.address.bucket)
        .with_retry(RetryConfig {
            max_retries: 0,
            ..RetryConfig::default()
        })
        .with_conditional_put(S3ConditionalPut::ETagMatch)
        .with_disable_bulk_delete(true);
    match build(builder.clone(), options.clone()) {
        // The library loads the system's certificates even where it will need none.
        Err(Error::NoRoots) if is_http => build(builder, options.with_no_system_certificates(true)),
        built => built,
    }
}

fn build(builder: AmazonS3Builder, options: ClientOptions) -> Result<AmazonS3> {
    let built = builder.with_client_options(options).build();
    built.map_err(|error| {
        if first_cause(&error).contains("No CA certificates") {
            Error::NoRoots
        } else {
            Error::Variable("one of the AWS_* variables")
        }
    })
}

/// The certificates in `AWS_CA_BUNDLE`, which are trusted beside the system's.
fn extra_roots() -> Result<Vec<Certificate>> {
    let Some(path) = env::var_os("AWS_CA_BUNDLE").filter(|path| !path.is_empty()) else {
        return Ok(Vec::new());
    };
    let pem = fs::read(path).map_err(|error| Error::CaBundle(text::cause(&error)))?;
    match Certificate::from_pem_bundle(&pem) {
        Ok(roots) if !roots.is_empty() => Ok(roots),
        _ => Err(Error::CaBundle("it holds no PEM certificate".into())),
    }
}

/// Files with tokens are read again at each refresh, when a mount has left its working directory.
fn with_absolute_paths(mut builder: AmazonS3Builder) -> AmazonS3Builder {
    for key in [WebIdentityTokenFile, ContainerAuthorizationTokenFile] {
        if let Some(file) = builder.get_config_value(&key)
            && let Ok(absolute) = path::absolute(file)
        {
            builder = builder.with_config(key, absolute.to_string_lossy());
        }
    }
    builder
}

fn is_plain_url(text: &str) -> bool {
    let may_hold = |byte: u8| byte.is_ascii_alphanumeric() || b"-._:/[]".contains(&byte);
    (text.starts_with("http://") || text.starts_with("https://"))
        && text.bytes().all(may_hold)
        && reqwest::Url::parse(text).is_ok()
}
