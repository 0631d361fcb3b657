//! The list after `-o`, as people type it and as mount(8) passes it on from fstab.

use crate::fuse::{MountOption, SessionACL};

/// Our flags, which may also be given as options.
const FLAGS: [&str; 20] = [
    "foreground",
    "read-only",
    "memory",
    "device",
    "index",
    "chunker",
    "chunk-size",
    "hash",
    "compression",
    "no-delta",
    "remote",
    "cache-size",
    "remote-timeout",
    "grace",
    "fsync",
    "instance-credentials",
    "take-over",
    "peer",
    "peer-listen",
    "peer-secret-file",
];

/// These are for mount(8) and systemd, or ask for what we do anyway.
const IGNORED: &[&str] = &[
    "defaults",
    "auto",
    "noauto",
    "nofail",
    "_netdev",
    "user",
    "users",
    "nouser",
    "owner",
    "group",
    "comment",
    "relatime",
    "norelatime",
    "nodiratime",
    "diratime",
    "strictatime",
    "lazytime",
    "nolazytime",
    "default_permissions",
    "acl",
    "user_xattr",
    "nostrictatime",
    "silent",
    "loud",
];

#[derive(Debug, Default, PartialEq, Eq)]
pub struct MountOptions {
    pub kernel: Vec<MountOption>,
    pub acl: SessionACL,
    pub read_only: bool,
    /// As they would be typed on the command line.
    pub flags: Vec<String>,
}

impl MountOptions {
    /// Of two options that contradict each other, the later one holds.
    pub fn parse(list: &str) -> Result<MountOptions, String> {
        use MountOption::*;
        let opposites = [
            [("dev", Dev), ("nodev", NoDev)],
            [("suid", Suid), ("nosuid", NoSuid)],
            [("exec", Exec), ("noexec", NoExec)],
            [("atime", Atime), ("noatime", NoAtime)],
            [("sync", Sync), ("async", Async)],
        ];
        let mut options = MountOptions::default();
        for option in list
            .split(',')
            .map(str::trim)
            .filter(|option| !option.is_empty())
        {
            let (name, value) = option
                .split_once('=')
                .map_or((option, None), |(name, value)| (name, Some(value)));
            let flag = name.replace('_', "-");
            if let Some(pair) = opposites
                .iter()
                .find(|pair| pair.iter().any(|(known, _)| *known == option))
            {
                options
                    .kernel
                    .retain(|earlier| pair.iter().all(|(_, either)| either != earlier));
                options
                    .kernel
                    .push(pair[usize::from(pair[1].0 == option)].1.clone());
                continue;
            }
            match option {
                "ro" | "rw" => options.read_only = option == "ro",
                "allow_other" => options.acl = SessionACL::All,
                "allow_root" => options.acl = SessionACL::RootAndOwner,
                "remount" => {
                    return Err(
                        "a running mount takes no new options; use `mount -i -o remount,...` for ro, rw and the kernel's other flags, or mount it anew"
                            .into(),
                    );
                }
                _ if FLAGS.contains(&flag.as_str()) => {
                    options.flags.push(
                        value.map_or(format!("--{flag}"), |value| format!("--{flag}={value}")),
                    );
                }
                _ if IGNORED.contains(&name)
                    || name.starts_with("x-")
                    || name.starts_with("X-") => {}
                _ => {
                    return Err(format!(
                        "the mount option {option:?} is unknown; see `dedupfs mount --help`"
                    ));
                }
            }
        }
        Ok(options)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_of_fstab_is_understood_and_the_last_word_holds() {
        let list = "rw,nodev,ro,noatime,nofail,_netdev,x-systemd.requires=a.mount,dev, chunk_size=16K,no-delta,allow_other,";
        let expected = MountOptions {
            kernel: vec![MountOption::NoAtime, MountOption::Dev],
            acl: SessionACL::All,
            read_only: true,
            flags: vec!["--chunk-size=16K".into(), "--no-delta".into()],
        };
        assert_eq!(MountOptions::parse(list), Ok(expected));
        assert!(
            MountOptions::parse("ro,nosuch")
                .unwrap_err()
                .contains("nosuch")
        );
    }
}
