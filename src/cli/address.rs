//! The other end of `push` and `pull`: a path, or `[user@]host:path`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

/// Where a store is: on this machine, or behind a login.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    /// What ssh is given: `host` or `user@host`.
    pub login: Option<String>,
    pub path: PathBuf,
    /// As it was typed.
    pub typed: PathBuf,
}

impl Address {
    pub fn local(path: PathBuf) -> Address {
        Address {
            login: None,
            typed: path.clone(),
            path,
        }
    }

    /// As for scp, it is a path unless it has a colon before any slash.
    pub fn parse(text: &OsStr) -> Result<Address, String> {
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
        if path.starts_with(b"//") && host.eq_ignore_ascii_case("s3") {
            Err("it is a bucket; name the directory that `dedupfs init` or `dedupfs mount` was given with --remote".into())
        } else if path.starts_with(b"//") {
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
                path: OsStr::from_bytes(path).into(),
                typed: text.into(),
            })
        }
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
