//! Makes the library's S3 client.

use std::fs;
use std::sync::Arc;

use object_store::aws::AmazonS3ConfigKey::{
    self, Checksum, ContainerAuthorizationTokenFile, S3Endpoint, WebIdentityTokenFile,
};
use object_store::aws::{AmazonS3, AmazonS3Builder, AwsCredentialProvider, S3ConditionalPut};
use object_store::client::{HttpClient, HttpConnector};
use object_store::{Certificate, ClientOptions, RetryConfig};

use super::upload_limit::{Connector, UploadLimit};
use super::{Connection, Variables, variables};
use crate::base::text;
use crate::s3::error::{Error, Result, first_cause};

/// The library's variables that hold a secret or lead to the machine's keys. None is remembered.
const KEY_VARIABLES: [&str; 10] = [
    "AWS_SSE_CUSTOMER_KEY_BASE64",
    "AWS_METADATA_ENDPOINT",
    "AWS_IMDSV1_FALLBACK",
    "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",
    "AWS_CONTAINER_CREDENTIALS_FULL_URI",
    "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE",
    "AWS_WEB_IDENTITY_TOKEN_FILE",
    "AWS_ROLE_ARN",
    "AWS_ROLE_SESSION_NAME",
    "AWS_ENDPOINT_URL_STS",
];

/// Makes no request yet. Without `credentials`, the library asks the cloud for the machine's.
pub fn build(
    bucket: &str,
    connection: &Connection,
    credentials: Option<AwsCredentialProvider>,
    limit: Arc<UploadLimit>,
) -> Result<AmazonS3> {
    connection.require_host_of(bucket)?;
    let mut builder = configured(connection)?.with_bucket_name(bucket);
    if let Some(credentials) = credentials {
        builder = builder.with_credentials(credentials);
    }
    finish(builder, connection, limit)
}

/// What asks the cloud for the keys of this machine or container.
pub fn cloud(connection: &Connection) -> Result<AwsCredentialProvider> {
    let builder = configured(connection)?.with_bucket_name("none");
    Ok(finish(builder, connection, Arc::default())?
        .credentials()
        .clone())
}

/// For requests that the library does not make. No `server` is one of Amazon's.
pub fn http_client(connection: &Connection, server: Option<&str>) -> Result<HttpClient> {
    connect(connection, server, Arc::default(), |connector, options| {
        connector.connect(&options)
    })
}

fn configured(connection: &Connection) -> Result<AmazonS3Builder> {
    let own = Variables::of_this_process();
    let passed = KEY_VARIABLES
        .into_iter()
        .filter_map(|name| Some((name, own.first_of(&[name])?)));
    let remembered = connection
        .variables
        .iter()
        .map(|(name, value)| (&**name, value.clone()));
    let mut builder = AmazonS3Builder::new();
    for (name, value) in passed.chain(remembered) {
        let key = name.to_ascii_lowercase().parse::<AmazonS3ConfigKey>();
        builder = match key.map_err(|_| Error::Variable("one of the AWS_* variables"))? {
            key @ (WebIdentityTokenFile | ContainerAuthorizationTokenFile) => {
                builder.with_config(key, variables::absolute(value).to_string_lossy())
            }
            key => builder.with_config(key, value),
        };
    }
    if let Some(endpoint) = &connection.endpoint {
        builder = builder.with_config(S3Endpoint, endpoint);
    }
    if let Some(algorithm) = &connection.checksum_algorithm {
        builder = builder.with_config(Checksum, algorithm);
    }
    Ok(builder
        .with_region(&connection.region)
        .with_retry(RetryConfig {
            max_retries: 0,
            ..RetryConfig::default()
        })
        .with_conditional_put(S3ConditionalPut::ETagMatch)
        .with_disable_bulk_delete(true))
}

fn finish(
    builder: AmazonS3Builder,
    connection: &Connection,
    limit: Arc<UploadLimit>,
) -> Result<AmazonS3> {
    connect(
        connection,
        connection.endpoint.as_deref(),
        limit,
        |connector, options| {
            let builder = builder.clone().with_http_connector(connector);
            builder.with_client_options(options).build()
        },
    )
}

/// Has `make` build a client that trusts the connection's certificates.
fn connect<T>(
    connection: &Connection,
    server: Option<&str>,
    limit: Arc<UploadLimit>,
    make: impl Fn(Connector, ClientOptions) -> object_store::Result<T>,
) -> Result<T> {
    // It fails only if this has been done before.
    #[expect(
        deprecated,
        reason = "it lacks post-quantum key exchange, but builds far faster"
    )]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let is_http = server.is_some_and(|url| url.starts_with("http://"));
    // The time limits and the retries are the caller's.
    let mut options = ClientOptions::new()
        .with_timeout_disabled()
        .with_allow_http(is_http);
    let (roots, extra_roots) = extra_roots(connection)?;
    for certificate in roots {
        options = options.with_root_certificate(certificate);
    }
    let connector = Connector {
        limit,
        extra_roots,
        is_http,
    };
    let attempt = |options| {
        make(connector.clone(), options).map_err(|error| {
            if first_cause(&error).contains("No CA certificates") {
                Error::NoRoots
            } else {
                Error::Variable("one of the AWS_* variables")
            }
        })
    };
    match attempt(options.clone()) {
        // The library loads the system's certificates even where it will need none.
        Err(Error::NoRoots) if is_http => attempt(options.with_no_system_certificates(true)),
        made => made,
    }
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
