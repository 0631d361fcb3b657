//! The HTTP client and the hashes that reqsign is lent, so that it brings none of its own.

use bytes::Bytes;
use object_store::client::HttpClient;
use reqsign_core::crypto::CryptoProvider;
use reqsign_core::{HttpSend, Result};
use ring::{digest, hmac};

/// Sends its requests as those to the bucket are sent.
#[derive(Debug)]
pub struct Http(pub HttpClient);

impl HttpSend for Http {
    async fn http_send(&self, request: http::Request<Bytes>) -> Result<http::Response<Bytes>> {
        let answer = self.0.execute(request.map(Into::into)).await;
        let (head, body) = answer.map_err(anyhow::Error::from)?.into_parts();
        let body = body.bytes().await.map_err(anyhow::Error::from)?;
        Ok(http::Response::from_parts(head, body))
    }
}

/// Computes its hashes.
#[derive(Debug)]
pub struct Ring;

impl CryptoProvider for Ring {
    fn sha1(&self, input: &[u8]) -> Result<[u8; 20]> {
        sized(digest::digest(&digest::SHA1_FOR_LEGACY_USE_ONLY, input))
    }

    fn sha256(&self, input: &[u8]) -> Result<[u8; 32]> {
        sized(digest::digest(&digest::SHA256, input))
    }

    fn hmac_sha1(&self, key: &[u8], input: &[u8]) -> Result<[u8; 20]> {
        let key = hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, key);
        sized(hmac::sign(&key, input))
    }

    fn hmac_sha256(&self, key: &[u8], input: &[u8]) -> Result<[u8; 32]> {
        sized(hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), input))
    }
}

fn sized<const N: usize>(hash: impl AsRef<[u8]>) -> Result<[u8; N]> {
    Ok(hash.as_ref().try_into().map_err(anyhow::Error::from)?)
}
