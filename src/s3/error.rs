//! What can go wrong with a bucket, and how a server's answer is read as one of those things.

use std::io;
use std::sync::Arc;

use super::address::Address;
use crate::base::{self, RemoteError};

pub type Result<T, E = Error> = std::result::Result<T, E>;

const RESTORE_OR_REPAIR: &str =
    "run `dedupfs rewind` if the bucket has versions, or else `dedupfs fsck --repair` on the store";

/// A failure that concerns the bucket.
///
/// Each message is the second half of a sentence that starts with the store's path. None quotes
/// the server, whose complaints may repeat a request's credentials.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "its bucket needs credentials; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or keep them in ~/.aws/credentials"
    )]
    NoCredentials,
    #[error(
        "its bucket needs credentials, and only one of AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY is set; set both, or neither to use a profile"
    )]
    HalfOfTheKeys,
    #[error("the AWS profile {name} cannot be used ({why}); check {files}, or set AWS_PROFILE")]
    Profile {
        name: String,
        why: String,
        files: String,
    },
    #[error(
        "its bucket is on {remembered}, and AWS_ENDPOINT_URL names {named}, which does not hold this store; unset that variable"
    )]
    OtherServer { remembered: String, named: String },
    #[error(
        "AWS_WEB_IDENTITY_TOKEN_FILE is set, and the AWS tools would take their keys from that; add --instance-credentials to do so too, or unset it"
    )]
    WebIdentity,
    #[error(
        "with AWS_VIRTUAL_HOSTED_STYLE_REQUEST, its server must be named https://BUCKET.HOST; correct AWS_ENDPOINT_URL, or set the first to false"
    )]
    VirtualHost,
    #[error("{0} is malformed; correct that variable")]
    Variable(&'static str),
    #[error(
        "the server of {0} refuses the credentials ({1}); check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY or the AWS profile, and what the keys may do"
    )]
    Credentials(Address, String),
    #[error(
        "this machine has no CA certificates to check its bucket's server with; install the package ca-certificates, or set AWS_CA_BUNDLE"
    )]
    NoRoots,
    #[error("the file that AWS_CA_BUNDLE names cannot be used ({0}); correct that variable")]
    CaBundle(String),
    #[error(
        "the certificate of the server of {0} is not trusted ({1}); check AWS_ENDPOINT_URL and the clock, or name its CA in AWS_CA_BUNDLE"
    )]
    Certificate(Address, String),
    #[error(
        "the bucket of {0} has Object Lock, which refuses uploads without a checksum and changes to locked objects; set AWS_CHECKSUM_ALGORITHM=sha256, or use a bucket without it"
    )]
    ObjectLock(Address),
    #[error(
        "{0} is archived in its bucket and cannot be read; restore it there, and turn off the rule that archives objects"
    )]
    Archived(String),
    #[error("the bucket of {0} does not exist; make it, or check its name and AWS_ENDPOINT_URL")]
    NoBucket(Address),
    #[error(
        "{0} has a new key, which this password does not open; give one of its remaining passwords"
    )]
    PasswordRemoved(Address),
    #[error(
        "these settings of {0} are from before a password was removed, and its root lacks the newest key too; put the newest root back, or run `dedupfs fsck --repair` on a directory that has that key or has got it from `dedupfs key import`"
    )]
    OlderKeys(Address),
    #[error("{0} is in another region; set AWS_REGION to {1}")]
    Region(Address, String),
    #[error("the server of {0} refuses a request ({1}); check AWS_ENDPOINT_URL and the clock")]
    Refused(Address, String),
    #[error("{0} cannot be reached ({1}); check the network and AWS_ENDPOINT_URL")]
    Unreachable(Address, String),
    #[error(
        "the server of {0} does not honour conditional writes, so two writers could ruin the store; use one that does"
    )]
    Unconditional(Address),
    #[error(
        "the server of {0} lists objects out of order, as S3 Express does; use an ordinary bucket"
    )]
    Unsorted(Address),
    #[error(
        "{0} holds no dedupfs store; check the address, or make one with `dedupfs init --remote`"
    )]
    NoStore(Address),
    #[error("{0} holds a dedupfs store already; mount it, or choose another prefix")]
    Exists(Address),
    #[error("{0} holds another store than this directory does; use an empty directory for it")]
    OtherStore(Address),
    #[error("it has lost the address of its bucket; mount it once with --remote")]
    NoAddress,
    #[error("{0} is damaged in its bucket; {RESTORE_OR_REPAIR}")]
    Damaged(String),
    #[error("{0} is missing from its bucket; {RESTORE_OR_REPAIR}")]
    Missing(String),
    #[error(
        "{0} has a writer already, on {1}; unmount that, or mount with --read-only or --take-over"
    )]
    Taken(Address, String),
    #[error(
        "another writer has taken {0} over, and this directory may hold changes that it lacks; mount the directory --read-only to copy them out, and use an empty one to go on"
    )]
    Replaced(Address),
    #[error("it is an old copy, and {0} has moved on since; use an empty directory for that")]
    Outdated(Address),
    #[error(
        "the root of {0} has been replaced by an older version; put the newest one back, or run `dedupfs fsck --repair` on the store's directory, or go on from the older one with --take-over and an empty directory"
    )]
    OlderRoot(Address),
    #[error("its bucket keeps no versions; only one with versioning turned on can be rewound")]
    NotVersioned,
    #[error("no version of a dedupfs store is there; check the address and AWS_ENDPOINT_URL")]
    NeverAStore,
    #[error("the oldest version of its root is of {0}; choose a later time")]
    NoRootYet(String),
    #[error("its root was deleted or spoilt at {0}; choose an earlier time")]
    RootWasLost(String),
    #[error("{0}; all is saved in this directory, and the next mount of it uploads the rest")]
    LeftBehind(Box<Error>),
    /// A conditional put found the object otherwise than expected.
    #[error("an object in its bucket changed unexpectedly; check that nothing else writes there")]
    Changed,
}

impl Error {
    pub(super) fn of(address: &Address, name: &str, error: &object_store::Error) -> Error {
        use object_store::Error::{AlreadyExists, NotFound, Precondition};
        // The status and the body of an answer are only to be had as text.
        let text = error.to_string();
        let address = address.clone();
        let word_after = |start: &str| {
            let rest = text.split_once(start)?.1;
            rest.split(|c: char| !c.is_ascii_alphanumeric() && c != '-')
                .next()
        };
        let status = word_after("status code: ");
        let code = word_after("<Code>");
        let answer = [status, code]
            .into_iter()
            .flatten()
            .collect::<Vec<_>>()
            .join(" ");
        let region = || word_after("<Region>").unwrap_or("the bucket's").to_owned();
        match (
            error,
            status.and_then(|status| status.parse::<u16>().ok()),
            code.unwrap_or(""),
        ) {
            (_, _, "NoSuchBucket") => Error::NoBucket(address),
            (NotFound { .. }, _, "NoSuchKey") => Error::Missing(name.into()),
            // A proxy gives a 404 of its own while the server behind it restarts. For a conditional
            // put, the library reports any 404 as a failed condition.
            (_, Some(404), code) if code != "NoSuchKey" => Error::Unreachable(address, answer),
            // Another request for the object was under way. This one did nothing, and is to be sent
            // again, though the library reports that the object exists.
            (_, Some(409), _) => Error::Unreachable(address, answer),
            // The object ends before a range that it once had.
            (_, _, "InvalidRange") => Error::Damaged(name.into()),
            (AlreadyExists { .. } | Precondition { .. }, ..) => Error::Changed,
            (_, _, "InvalidObjectState") => Error::Archived(name.into()),
            (_, _, "ObjectLocked" | "MissingContentMD5") => Error::ObjectLock(address),
            (_, Some(400 | 403), _) if blames_object_lock(&text) => Error::ObjectLock(address),
            (_, _, "AuthorizationHeaderMalformed" | "PermanentRedirect") => {
                Error::Region(address, region())
            }
            _ if text.contains("redirect without LOCATION") => Error::Region(address, region()),
            (_, _, "RequestTimeTooSkewed") => Error::Refused(address, answer),
            (_, Some(401 | 403), _) | (_, _, "ExpiredToken" | "InvalidToken") => {
                Error::Credentials(address, answer)
            }
            (_, Some(501), _) => Error::Refused(address, answer),
            (_, Some(408 | 429 | 500..), _)
            | (_, _, "RequestTimeout" | "IncompleteBody" | "XAmzContentSHA256Mismatch") => {
                Error::Unreachable(address, answer)
            }
            (_, Some(_), _) => Error::Refused(address, answer),
            (_, None, _) => {
                let cause = first_cause(error);
                match cause.strip_prefix("invalid peer certificate: ") {
                    Some(why) => Error::Certificate(address, why.into()),
                    None => Error::Unreachable(address, cause),
                }
            }
        }
    }

    /// The error, if it is the server's word that an object is lost. An outage or a refusal is not.
    pub fn damage_in(error: &base::Error) -> Option<&Error> {
        Error::within(error).filter(|it| matches!(it, Error::Missing(_) | Error::Damaged(_)))
    }

    /// Makes the loss of an object the inner error, and leaves any other the outer.
    pub(super) fn catch_damage<T>(result: base::Result<T>) -> base::Result<Result<T>> {
        match result {
            Ok(value) => Ok(Ok(value)),
            Err(error) => Error::damage_in(&error).cloned().map(Err).ok_or(error),
        }
    }

    /// The bucket's error that a store's error stands for, if it does.
    pub fn within(error: &base::Error) -> Option<&Error> {
        match error {
            base::Error::Remote(remote) => remote.0.downcast_ref(),
            _ => None,
        }
    }
}

/// Servers give these refusals a general code, and name the cause only in their message.
fn blames_object_lock(answer: &str) -> bool {
    let Some((_, rest)) = answer.split_once("<Message>") else {
        return false;
    };
    let message = rest.split('<').next().unwrap_or_default().to_lowercase();
    message.contains("object lock") || message.contains("worm protected")
}

/// The innermost error, as a short line.
pub(super) fn first_cause(error: &(dyn std::error::Error + 'static)) -> String {
    match (error.source(), error.downcast_ref()) {
        (Some(source), _) => first_cause(source),
        (None, Some(error)) => base::text::cause(error),
        (None, None) => error
            .to_string()
            .chars()
            .take_while(|c| !c.is_control())
            .take(100)
            .collect(),
    }
}

impl From<Error> for base::Error {
    fn from(error: Error) -> base::Error {
        base::Error::Remote(RemoteError(Arc::new(error)))
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> io::Error {
        match error {
            // That is damage, like a pack that is missing from a disk.
            Error::Missing(_) => io::Error::new(io::ErrorKind::NotFound, error.to_string()),
            error => io::Error::other(RemoteError(Arc::new(error))),
        }
    }
}
