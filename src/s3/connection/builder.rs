//! Makes the library's S3 client.

use std::fs;
use std::sync::Arc;

use object_store::aws::AmazonS3ConfigKey::{
    Checksum, ContainerAuthorizationTokenFile, S3Endpoint, WebIdentityTokenFile,
};
use object_store::aws::{AmazonS3, AmazonS3Builder, S3ConditionalPut};
use object_store::{Certificate, ClientOptions, RetryConfig};

use super::upload_limit::{Connector, UploadLimit};
use super::{Connection, Credentials, variables};
use crate::base::text;
use crate::s3::error::{Error, Result, first_cause};

/// Makes no request yet. Without `credentials`, the library asks the cloud for the machine's.
pub fn build(
    bucket: &str,
    connection: &Connection,
    credentials: Option<Arc<Credentials>>,
    limit: Arc<UploadLimit>,
) -> Result<AmazonS3> {
    // It fails only if this has been done before.
    #[expect(
        deprecated,
        reason = "it lacks post-quantum key exchange, but builds far faster"
    )]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let is_http = connection.server().starts_with("http://");
    // The time limits and the retries are the caller's.
    let mut options = ClientOptions::new()
        .with_timeout_disabled()
        .with_allow_http(is_http);
    let (roots, extra_roots) = extra_roots(connection)?;
    for certificate in roots {
        options = options.with_root_certificate(certificate);
    }
    let mut builder = configured(connection)
        .with_bucket_name(bucket)
        .with_http_connector(Connector {
            limit,
            extra_roots,
            is_http,
        })
        .with_retry(RetryConfig {
            max_retries: 0,
            ..RetryConfig::default()
        })
        .with_conditional_put(S3ConditionalPut::ETagMatch)
        .with_disable_bulk_delete(true);
    if let Some(credentials) = credentials {
        builder = builder.with_credentials(credentials);
    }
    match finish(builder.clone(), options.clone()) {
        // The library loads the system's certificates even where it will need none.
        Err(Error::NoRoots) if is_http => {
            finish(builder, options.with_no_system_certificates(true))
        }
        built => built,
    }
}

/// The library's other variables, such as those for server-side encryption, still count.
fn configured(connection: &Connection) -> AmazonS3Builder {
    let mut builder = AmazonS3Builder::new();
    for (name, value) in std::env::vars_os() {
        if let (Some(name), Some(value)) = (name.to_str(), value.to_str())
            && name.starts_with("AWS_")
            && !value.is_empty()
            && let Ok(key) = name.to_ascii_lowercase().parse()
        {
            builder = match key {
                WebIdentityTokenFile | ContainerAuthorizationTokenFile => {
                    builder.with_config(key, variables::absolute(value).to_string_lossy())
                }
                key => builder.with_config(key, value),
            };
        }
    }
    if let Some(endpoint) = &connection.endpoint {
        builder = builder.with_config(S3Endpoint, endpoint);
    }
    if let Some(algorithm) = &connection.checksum_algorithm {
        builder = builder.with_config(Checksum, algorithm);
    }
    builder.with_region(&connection.region)
}

fn finish(builder: AmazonS3Builder, options: ClientOptions) -> Result<AmazonS3> {
    let built = builder.with_client_options(options).build();
    built.map_err(|error| {
        if first_cause(&error).contains("No CA certificates") {
            Error::NoRoots
        } else {
            Error::Variable("one of the AWS_* variables")
        }
    })
}

/// The certificates that are trusted beside the system's, as each of the two HTTP clients wants them.
fn extra_roots(connection: &Connection) -> Result<(Vec<Certificate>, Vec<reqwest::Certificate>)> {
    let Some(path) = &connection.ca_bundle else {
        return Ok((Vec::new(), Vec::new()));
    };
    let unusable = |why: &str| Error::CaBundle(format!("{}: {why}", text::printable(path)));
    let pem = fs::read(path).map_err(|error| unusable(&text::cause(&error)))?;
    let roots = Certificate::from_pem_bundle(&pem).ok();
    roots
        .filter(|roots| !roots.is_empty())
        .zip(reqwest::Certificate::from_pem_bundle(&pem).ok())
        .ok_or_else(|| unusable("it holds no PEM certificate"))
}
