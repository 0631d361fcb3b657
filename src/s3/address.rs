//! `s3://BUCKET/PREFIX`, and the names of the objects under it.

use std::ffi::OsStr;
use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::pack::PackId;

/// A bucket, and the prefix under which a store keeps its objects.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Address {
    pub(super) bucket: String,
    /// Empty, or ending in a slash.
    pub(super) prefix: String,
}

impl Address {
    /// Whether the text starts as an address does, even if the rest is malformed.
    pub fn is_meant_by(text: &OsStr) -> bool {
        let scheme = text.as_encoded_bytes().get(..5);
        scheme.is_some_and(|scheme| scheme.eq_ignore_ascii_case(b"s3://"))
    }
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Address, String> {
        let (scheme, rest) = text.trim().split_once("://").unwrap_or_default();
        let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
        if !scheme.eq_ignore_ascii_case("s3")
            || !bucket.starts_with(char::is_alphanumeric)
            || !bucket.bytes().all(is_plain)
        {
            return Err("write s3://BUCKET/PREFIX, with the server in AWS_ENDPOINT_URL and the keys in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY".into());
        }
        let parts = prefix.split('/').filter(|part| !part.is_empty());
        if parts
            .clone()
            .any(|part| matches!(part, "." | "..") || part.contains(char::is_control))
        {
            return Err("a prefix cannot hold `.`, `..` or control characters".into());
        }
        Ok(Address {
            bucket: bucket.into(),
            prefix: parts.flat_map(|part| [part, "/"]).collect(),
        })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(format!("s3://{}/{}", self.bucket, self.prefix).trim_end_matches('/'))
    }
}

impl TryFrom<String> for Address {
    type Error = String;

    fn try_from(text: String) -> Result<Address, String> {
        text.parse()
    }
}

impl From<Address> for String {
    fn from(address: Address) -> String {
        address.to_string()
    }
}

/// An object that never changes. Its number starts with the epoch of the writer that made it, so
/// no name ever stands for other bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Object {
    Pack(PackId),
    /// Pages of metadata.
    Bundle(u64),
}

/// How many numbers each epoch has.
pub const EPOCH: u64 = 1_000_000_000;

impl Object {
    pub const BUNDLES: &str = "rows";
    pub const DIRECTORIES: [&str; 2] = ["packs", Object::BUNDLES];

    pub fn name(self) -> String {
        match self {
            Object::Pack(pack) => pack.file(),
            Object::Bundle(number) => format!("rows/{number}.rows"),
        }
    }

    pub fn named(name: &str) -> Option<Object> {
        let number = name.split(['/', '.']).nth(1)?.parse().ok()?;
        [Object::Pack(PackId(number)), Object::Bundle(number)]
            .into_iter()
            .find(|object| object.name() == name)
    }

    pub fn epoch(self) -> u64 {
        let (Object::Pack(PackId(number)) | Object::Bundle(number)) = self;
        number / EPOCH
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_are_read_as_people_type_them() {
        for text in [
            "s3://data/a b/é",
            "S3://data/a b/é/",
            " s3://data//a b//é\n",
        ] {
            assert_eq!(
                text.parse::<Address>().unwrap().to_string(),
                "s3://data/a b/é"
            );
        }
        assert_eq!("s3://data/".parse::<Address>().unwrap().prefix, "");
        for text in [
            "",
            "data/a",
            "s3://",
            "s3:///a",
            "gs://data",
            "s3://k:s@data",
            "s3://d/../a",
        ] {
            assert!(text.parse::<Address>().is_err(), "{text}");
        }
    }
}
