//! Limits the rate of uploads. Each body is sent in small pieces, so that even a whole pack never
//! fills the line, and so that it shows whether an upload gets on.

use std::convert::Infallible;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::stream;
use http_body::{Body, Frame};
use http_body_util::{BodyExt, StreamBody};
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
    ReqwestConnector,
};

use super::Motion;
use crate::base::rate_limit::RateLimit;

/// A body up to this size, such as the root with its lease, is never held back.
const PIECE: usize = 16 << 10;
/// No more uploads than this share the rate.
const MOST_UPLOADS: u64 = 8;

/// The rate that all uploads to a bucket share.
#[derive(Debug, Default)]
pub struct UploadLimit {
    rate: RateLimit,
    in_flight_bytes: AtomicU64,
}

/// One upload. What it has sent counts as in flight until it is dropped.
struct Upload {
    limit: Arc<UploadLimit>,
    sent: AtomicU64,
    motion: Motion,
}

impl UploadLimit {
    pub fn set(&self, bytes_per_second: u64) {
        self.rate.set(bytes_per_second);
    }

    /// What uploads that have not ended have sent so far. Each may take minutes.
    pub fn in_flight_bytes(&self) -> u64 {
        self.in_flight_bytes.load(Relaxed)
    }

    /// The longest that the limit can hold up a piece of an upload of this size.
    pub fn longest_delay(&self, bytes: u64) -> Duration {
        if bytes <= PIECE as u64 {
            return Duration::ZERO;
        }
        self.rate.time_for(PIECE as u64 * MOST_UPLOADS)
    }
}

impl Upload {
    fn pace(self: Arc<Self>, bytes: Bytes) -> reqwest::Body {
        let pieces = stream::unfold((self, bytes), |(upload, mut rest)| async move {
            if rest.is_empty() {
                return None;
            }
            let piece = rest.split_to(PIECE.min(rest.len()));
            let limit = &upload.limit;
            let pause = limit.rate.reserve(piece.len() as u64);
            // Even a sleep of no time waits for the timer's next tick.
            if !pause.is_zero() {
                tokio::time::sleep(pause).await;
            }
            upload.motion.note_sent();
            limit.in_flight_bytes.fetch_add(piece.len() as u64, Relaxed);
            upload.sent.fetch_add(piece.len() as u64, Relaxed);
            Some((Ok::<_, Infallible>(Frame::data(piece)), (upload, rest)))
        });
        reqwest::Body::wrap(StreamBody::new(pieces))
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        let sent = *self.sent.get_mut();
        self.limit.in_flight_bytes.fetch_sub(sent, Relaxed);
    }
}

/// Gives the library an HTTP client that keeps to a limit.
#[derive(Clone, Debug)]
pub struct Connector {
    pub limit: Arc<UploadLimit>,
    pub extra_roots: Vec<reqwest::Certificate>,
    pub is_http: bool,
}

/// The library's own client sends a body all at once, so large uploads need another.
#[derive(Debug)]
struct Service {
    connector: Connector,
    at_once: HttpClient,
    in_pieces: OnceLock<reqwest::Client>,
}

impl HttpConnector for Connector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(Service {
            connector: self.clone(),
            at_once: ReqwestConnector::default().connect(options)?,
            in_pieces: OnceLock::new(),
        }))
    }
}

impl Service {
    /// It is made on first use, since loading the system's certificates takes time.
    fn in_pieces(&self) -> reqwest::Result<&reqwest::Client> {
        if let Some(client) = self.in_pieces.get() {
            return Ok(client);
        }
        let roots = self.connector.extra_roots.clone();
        let builder = reqwest::Client::builder().http1_only();
        let builder = if self.connector.is_http {
            builder.tls_certs_only(roots)
        } else {
            builder.tls_certs_merge(roots).https_only(true)
        };
        let client = builder.build()?;
        Ok(self.in_pieces.get_or_init(|| client))
    }
}

#[async_trait]
impl HttpService for Service {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let limit = &self.connector.limit;
        if request.body().size_hint().lower() <= PIECE as u64 {
            return self.at_once.execute(request).await;
        }
        let failed = |error: reqwest::Error| HttpError::new(HttpErrorKind::Unknown, error);
        let (head, body) = request.into_parts();
        let bytes = body.collect().await?.to_bytes();
        let client = self.in_pieces().map_err(failed)?;
        let upload = Arc::new(Upload {
            limit: limit.clone(),
            sent: AtomicU64::new(0),
            motion: Motion::current(),
        });
        // The library has set and signed `Content-Length`.
        let request = client
            .request(head.method, head.uri.to_string())
            .headers(head.headers)
            .body(upload.clone().pace(bytes));
        let answer = request.send().await.map_err(failed)?;

        let status = answer.status();
        let headers = answer.headers().clone();
        let mut response = HttpResponse::new(answer.bytes().await.map_err(failed)?.into());
        *response.status_mut() = status;
        *response.headers_mut() = headers;
        Ok(response)
    }
}
