//! The keys that sign requests. Those of a profile are renewed before they expire, and whenever the
//! server refuses them.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use async_trait::async_trait;
use object_store::CredentialProvider;
use object_store::aws::AwsCredential;
use parking_lot::{Mutex, RwLock};

use super::issuer::Issuer;
use crate::s3::error::{Error, Result};

/// Keys are renewed this long before they expire, or halfway through a shorter life.
const MARGIN: Duration = Duration::from_secs(300);
/// The least time between two renewals, so that keys which stay refused cause no storm of them.
const PAUSE: Duration = Duration::from_secs(1);

/// Where keys come from.
pub enum KeySource {
    Variables(AwsCredential),
    Profile(Box<Issuer>),
}

/// The keys in use.
#[derive(Debug)]
pub struct Credentials {
    current: RwLock<Issued>,
    /// `None` for keys that cannot change.
    renewer: Option<Mutex<Renewer>>,
}

#[derive(Clone, Debug)]
struct Issued {
    keys: Arc<AwsCredential>,
    /// By the wall clock, which also runs while the machine sleeps.
    renew_at: Option<SystemTime>,
}

#[derive(Debug)]
struct Renewer {
    issuer: Box<Issuer>,
    /// When the last renewal ended, and how.
    last: Option<(Instant, Result<()>)>,
}

impl Credentials {
    pub fn new(source: KeySource) -> Result<Credentials> {
        Ok(match source {
            KeySource::Variables(keys) => Credentials {
                current: RwLock::new(Issued::new(keys, None)),
                renewer: None,
            },
            KeySource::Profile(issuer) => Credentials {
                current: RwLock::new(Issued::by(&issuer)?),
                renewer: Some(Mutex::new(Renewer { issuer, last: None })),
            },
        })
    }

    /// Makes a request, and makes it again if its keys are refused and others are to be had.
    pub fn sign<T>(&self, request: impl Fn() -> Result<T>) -> Result<T> {
        let Some(renewer) = &self.renewer else {
            return request();
        };
        // The keys are still good, so no request waits for another's renewal, or fails with it.
        if let Some(mut renewer) = renewer.try_lock()
            && self.current.read().is_due()
        {
            let _ = self.renew(&mut renewer);
        }
        let used = self.keys();
        let result = request();
        if !matches!(result, Err(Error::Credentials(..))) {
            return result;
        }
        let mut renewer = renewer.lock();
        if self.keys() == used {
            self.renew(&mut renewer)?;
        }
        drop(renewer);
        if self.keys() == used {
            result
        } else {
            request()
        }
    }

    fn keys(&self) -> Arc<AwsCredential> {
        self.current.read().keys.clone()
    }

    fn renew(&self, renewer: &mut Renewer) -> Result<()> {
        if let Some((ended, result)) = &renewer.last
            && ended.elapsed() < PAUSE
        {
            return result.clone();
        }
        let issued = Issued::by(&renewer.issuer);
        let result = issued.map(|issued| *self.current.write() = issued);
        if let Err(error) = &result
            && !matches!(renewer.last, Some((_, Err(_))))
        {
            tracing::warn!("the bucket's keys were not renewed: {error}");
        }
        renewer.last = Some((Instant::now(), result.clone()));
        result
    }
}

impl Issued {
    fn new(keys: AwsCredential, expiration: Option<SystemTime>) -> Issued {
        let renew_at = expiration.map(|expiration| {
            let life = expiration.duration_since(SystemTime::now());
            expiration - MARGIN.min(life.unwrap_or_default() / 2)
        });
        Issued {
            keys: Arc::new(keys),
            renew_at,
        }
    }

    fn by(issuer: &Issuer) -> Result<Issued> {
        let (keys, expiration) = issuer.issue()?;
        Ok(Issued::new(keys, expiration))
    }

    fn is_due(&self) -> bool {
        self.renew_at.is_some_and(|time| time <= SystemTime::now())
    }
}

#[async_trait]
impl CredentialProvider for Credentials {
    type Credential = AwsCredential;

    async fn get_credential(&self) -> object_store::Result<Arc<AwsCredential>> {
        Ok(self.keys())
    }
}
