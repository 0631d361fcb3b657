//! The requests that only a versioned bucket answers. The library makes few of them, so it only
//! signs these.

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method};
use object_store::client::{HttpClient, HttpRequestBody};
use object_store::path::Path;
use object_store::signer::{SignedUrlOptions, Signer};
use object_store::{GetOptions, ObjectStore};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::{Client, Expect, Transfer};
use crate::s3::connection;
use crate::s3::error::{Error, Result};
use crate::s3::stamp::Stamp;

/// How long a signature holds, which is how far S3 lets a clock be off.
const SIGNED_FOR: Duration = Duration::from_secs(900);
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'/')
    .remove(b'-')
    .remove(b'.')
    .remove(b'_');

/// The versions of a store's objects.
pub struct Versions<'a> {
    client: &'a Client,
    http: HttpClient,
}

/// What an object was from some time on.
#[derive(Clone, Debug)]
pub struct Version {
    /// Without the store's prefix.
    pub name: String,
    id: String,
    pub time: jiff::Timestamp,
    pub is_current: bool,
    /// `None` if it was deleted then.
    pub stamp: Option<Stamp>,
}

/// A part of a listing. The names come in order, and each one's versions with the newest first.
pub struct Page {
    /// The deletions come after all the others.
    pub versions: Vec<Version>,
    pub next: Option<Marker>,
}

/// Where a listing goes on.
pub struct Marker {
    /// Only this object may have further versions.
    pub name: String,
    id: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Versioning {
    status: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Listed {
    is_truncated: bool,
    next_key_marker: Option<String>,
    next_version_id_marker: Option<String>,
    #[serde(default)]
    version: Vec<Entry>,
    #[serde(default)]
    delete_marker: Vec<Entry>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Entry {
    key: String,
    version_id: String,
    is_latest: bool,
    last_modified: String,
    e_tag: Option<String>,
    #[serde(default)]
    size: u64,
}

impl Versions<'_> {
    pub fn of(client: &Client) -> Result<Versions<'_>> {
        let connection = &client.connection;
        let http = connection::http_client(connection, connection.endpoint.as_deref())?;
        Ok(Versions { client, http })
    }

    /// Whether the bucket keeps what is overwritten or deleted from now on.
    pub fn are_kept(&self) -> Result<bool> {
        let answer: Versioning = self.ask_bucket(&[("versioning", "")])?;
        Ok(answer.status.as_deref() == Some("Enabled"))
    }

    /// Lists the objects whose names begin with `start`.
    pub fn page(&self, start: &str, from: Option<&Marker>) -> Result<Page> {
        let prefix = &self.client.address.prefix;
        let start = format!("{prefix}{start}");
        let key = from.map(|from| format!("{prefix}{}", from.name));
        let mut query = vec![("versions", ""), ("prefix", &*start)];
        query.extend(key.as_deref().map(|key| ("key-marker", key)));
        query.extend(from.and_then(|from| Some(("version-id-marker", from.id.as_deref()?))));
        let listed: Listed = self.ask_bucket(&query)?;

        let name_of = |key: &str| Some(key.strip_prefix(prefix)?.to_owned());
        let version = |entry: Entry, exists: bool| {
            Some(Version {
                name: name_of(&entry.key)?,
                id: entry.version_id,
                time: entry.last_modified.parse().ok()?,
                is_current: entry.is_latest,
                stamp: exists.then(|| Stamp::new(entry.size, entry.e_tag.as_deref())),
            })
        };
        let objects = listed.version.into_iter().map(|it| version(it, true));
        let deletions = listed
            .delete_marker
            .into_iter()
            .map(|it| version(it, false));
        let versions = objects.chain(deletions).collect::<Option<_>>();
        let next = listed.is_truncated.then(|| {
            let name = listed.next_key_marker.as_deref().and_then(name_of);
            Ok(Marker {
                name: name.ok_or_else(|| self.malformed())?,
                id: listed.next_version_id_marker.filter(|id| !id.is_empty()),
            })
        });
        Ok(Page {
            versions: versions.ok_or_else(|| self.malformed())?,
            next: next.transpose()?,
        })
    }

    pub fn get(&self, version: &Version) -> Result<Bytes> {
        let transfer = Transfer::Down(version.stamp.map_or(0, |it| it.size));
        self.client.request(&version.name, transfer, async |path| {
            let options = GetOptions {
                version: Some(version.id.clone()),
                ..GetOptions::default()
            };
            self.client.s3.get_opts(path, options).await?.bytes().await
        })
    }

    /// Makes a copy of this version the current one. The server does the copying where it can.
    pub fn put_back(&self, version: &Version) -> Result<()> {
        let (client, name) = (self.client, &version.name);
        let Some(mut headers) = client.connection.headers_for_copy()? else {
            return client
                .put(name, self.get(version)?, Expect::Anything)
                .map(drop);
        };
        let key = format!("{}/{}{name}", client.address.bucket, client.address.prefix);
        let [key, id] = [&key, &version.id].map(|it| utf8_percent_encode(it, ESCAPED));
        let source = HeaderValue::try_from(format!("{key}?versionId={id}"));
        headers.insert("x-amz-copy-source", source.map_err(|_| self.malformed())?);
        let transfer = Transfer::Down(version.stamp.map_or(0, |it| it.size));
        let copy = async |path: &Path| self.send(Method::PUT, path, &[], &headers).await;
        client.request(name, transfer, copy).map(drop)
    }

    fn ask_bucket<T: DeserializeOwned>(&self, query: &[(&str, &str)]) -> Result<T> {
        let (bucket, headers) = (Path::default(), HeaderMap::new());
        let ask = async |_: &Path| self.send(Method::GET, &bucket, query, &headers).await;
        let answer = self.client.request("", Transfer::Down(1 << 20), ask)?;
        quick_xml::de::from_str(&answer).map_err(|_| self.malformed())
    }

    /// Words a failure as the library does, so that [`Error::of`] reads it.
    async fn send(
        &self,
        method: Method,
        path: &Path,
        query: &[(&str, &str)],
        headers: &HeaderMap,
    ) -> object_store::Result<String> {
        let failed = |source| object_store::Error::Generic {
            store: "S3",
            source,
        };
        let mut options = SignedUrlOptions::new().with_query(query.iter().copied());
        options.signed_headers = headers.clone();
        let url = (self.client.s3).signed_url_opts(method.clone(), path, SIGNED_FOR, &options);
        let request = http::Request::builder()
            .method(&method)
            .uri(url.await?.as_str());
        let mut request = request
            .body(HttpRequestBody::empty())
            .map_err(|it| failed(it.into()))?;
        *request.headers_mut() = headers.clone();
        if method == Method::PUT {
            request.headers_mut().insert("content-length", 0.into());
        }
        let answer = self
            .http
            .execute(request)
            .await
            .map_err(|it| failed(it.into()))?;
        let status = answer.status().as_u16();
        let body = answer
            .into_body()
            .bytes()
            .await
            .map_err(|it| failed(it.into()))?;
        let body = String::from_utf8_lossy(&body).into_owned();
        match status {
            // A copy can fail after its status has been sent.
            200 if body.contains("<Error>") => {
                Err(failed(format!("status code: 500 {body}").into()))
            }
            200 => Ok(body),
            _ => Err(failed(format!("status code: {status} {body}").into())),
        }
    }

    fn malformed(&self) -> Error {
        let what = "its answer about versions is malformed";
        Error::Refused(self.client.address.clone(), what.into())
    }
}
