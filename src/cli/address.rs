//! The other end of `push` and `pull`: a path, `[user@]host:path` or `s3://BUCKET/PREFIX`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use clap::builder::{OsStringValueParser, TypedValueParser};
use clap::error::ErrorKind;

use super::error::{About, wrong_call};
use crate::s3;

/// Where a store is: on this machine, behind a login, or in a bucket.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    /// What ssh is given: `host` or `user@host`.
    pub login: Option<String>,
    pub bucket: Option<s3::Address>,
    /// Empty for a bucket.
    pub path: PathBuf,
    /// As it was typed.
    pub typed: PathBuf,
}

impl Address {
    pub fn local(path: PathBuf) -> Address {
        Address {
            login: None,
            bucket: None,
            typed: path.clone(),
            path,
        }
    }

    /// A local path that exists is taken at its word, even with a colon in it.
    pub fn of_target(typed: &Path) -> anyhow::Result<Address> {
        match typed.symlink_metadata() {
            // People do put secrets in a bucket's address, so it is not repeated.
            _ if s3::Address::is_meant_by(typed.as_os_str()) => {
                Address::of_bucket(typed.as_os_str())
                    .map_err(|why| wrong_call(format!("the bucket's address is malformed; {why}")))
            }
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => {
                Address::parse(typed.as_os_str()).about(typed)
            }
            _ => Ok(Address::local(typed.into())),
        }
    }

    /// Whether `path` is a path on this machine.
    pub fn is_local(&self) -> bool {
        self.login.is_none() && self.bucket.is_none()
    }

    fn of_bucket(text: &OsStr) -> Result<Address, String> {
        let bucket: s3::Address = text.to_str().ok_or("a prefix must be UTF-8")?.parse()?;
        Ok(Address {
            login: None,
            path: PathBuf::new(),
            typed: bucket.to_string().into(),
            bucket: Some(bucket),
        })
    }

    /// As for scp, it is a path unless it has a colon before any slash.
    pub fn parse(text: &OsStr) -> Result<Address, String> {
        if s3::Address::is_meant_by(text) {
            return Address::of_bucket(text);
        }
        let bytes = text.as_bytes();
        let front = bytes.split(|&byte| byte == b'/').next().unwrap_or_default();
        let after_brackets = memchr::memmem::find(front, b"]:").filter(|_| front.contains(&b'['));
        let Some(colon) = after_brackets
            .map(|at| at + 1)
            .or(memchr::memchr(b':', front))
        else {
            return Ok(Address::local(text.into()));
        };
        let login = String::from_utf8_lossy(&bytes[..colon]);
        let path = &bytes[colon + 1..];
        let (user, host) = match login.rsplit_once('@') {
            Some((user, host)) => (Some(user), host),
            None => (None, &*login),
        };
        let host = host
            .strip_prefix('[')
            .and_then(|it| it.strip_suffix(']'))
            .unwrap_or(host);
        // ssh would take anything else for an option, or hand it to a shell in a ProxyCommand.
        let is_plain = |word: &str| {
            word.starts_with(|first| first != '-')
                && word
                    .chars()
                    .all(|it| it.is_alphanumeric() || "._-:%@+".contains(it))
        };
        if path.starts_with(b"//") {
            Err(
                "it is a URL; write [user@]host:path, and give a port with --rsh 'ssh -p PORT'"
                    .into(),
            )
        } else if !is_plain(host) || !user.is_none_or(is_plain) {
            Err("it names no host; write [user@]host:path, or start a local path with ./".into())
        } else if path.is_empty() {
            Err("it names no store; add its path after the colon".into())
        } else {
            let login = Some(user.map_or(host.into(), |user| format!("{user}@{host}")));
            Ok(Address {
                login,
                bucket: None,
                path: OsStr::from_bytes(path).into(),
                typed: text.into(),
            })
        }
    }
}

/// Reads an address on the command line.
#[derive(Clone)]
pub struct AddressParser;

impl TypedValueParser for AddressParser {
    type Value = Address;

    fn parse_ref(
        &self,
        command: &clap::Command,
        argument: Option<&clap::Arg>,
        text: &OsStr,
    ) -> Result<Address, clap::Error> {
        if !s3::Address::is_meant_by(text) {
            let parser = OsStringValueParser::new().try_map(|text| Address::parse(&text));
            return parser.parse_ref(command, argument, text);
        }
        // Clap would repeat a wrong value, and people do put secrets in these.
        Address::parse(text).map_err(|why| {
            let message = format!("the bucket's address is malformed; {why}\n");
            clap::Error::raw(ErrorKind::ValueValidation, message)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hosts_and_paths_are_told_apart_as_scp_does() {
        for (text, login, path) in [
            ("backup", None, "backup"),
            ("./a:b", None, "./a:b"),
            ("/a/b:c", None, "/a/b:c"),
            ("nas:a:b/$(x) 'y", Some("nas"), "a:b/$(x) 'y"),
            ("me@example.org@nas:/-a", Some("me@example.org@nas"), "/-a"),
            ("me@[fe80::1%eth0]:~/a", Some("me@fe80::1%eth0"), "~/a"),
        ] {
            let address = Address::parse(text.as_ref()).unwrap();
            assert_eq!(
                (address.login.as_deref(), address.path),
                (login, path.into()),
                "{text}"
            );
        }
    }

    #[test]
    fn nothing_that_ssh_could_misread_passes_for_a_host() {
        for text in [
            "-oProxyCommand=x:a",
            "me@-x:a",
            "-l@x:a",
            "[-x]:a",
            "a b:c",
            "`x`:a",
            ":a",
            "@x:a",
            "x:",
            "ssh://x/a",
        ] {
            assert!(Address::parse(text.as_ref()).is_err(), "{text}");
        }
    }
}
