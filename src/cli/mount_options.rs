//! The list after `-o`, as people type it and as mount(8) passes it on from fstab.

use crate::fuse::{MountOption, SessionACL};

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

/// A list of options, sorted into those for the kernel and those for us.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct MountOptions {
    pub kernel: Vec<MountOption>,
    pub acl: SessionACL,
    pub read_only: bool,
    /// As they would be typed on the command line.
    pub flags: Vec<String>,
}

impl MountOptions {
    /// `flags` names those of `mount`, which may also be given as options. Of two options that
    /// contradict each other, the later one holds.
    pub fn parse(list: &str, flags: &[&str]) -> Result<MountOptions, String> {
        let mut options = MountOptions::default();
        for option in list.split(',').map(str::trim) {
            if let Some((wanted, opposite)) = for_the_kernel(option) {
                options
                    .kernel
                    .retain(|earlier| *earlier != wanted && *earlier != opposite);
                options.kernel.push(wanted);
                continue;
            }
            // The comma of `compression=zstd,9` has split it.
            if let Some(last) = options.flags.last_mut()
                && last.eq_ignore_ascii_case("--compression=zstd")
                && option.parse::<u8>().is_ok()
            {
                *last += &format!(":{option}");
                continue;
            }
            let (name, value) = match option.split_once('=') {
                Some((name, value)) => (name, Some(value)),
                None => (option, None),
            };
            let flag = name.replace('_', "-");
            match option {
                "" => {}
                "ro" | "rw" => options.read_only = option == "ro",
                "allow_other" | "allow-other" => options.acl = SessionACL::All,
                "allow_root" => options.acl = SessionACL::RootAndOwner,
                "remount" => {
                    return Err(
                        "a running mount takes no new options; use `mount -i -o remount,...` for ro, rw and the kernel's other flags, or mount it anew"
                            .into(),
                    );
                }
                _ if flags.contains(&flag.as_str()) => {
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

/// The kernel's option of that name, and the one that it overrides.
fn for_the_kernel(name: &str) -> Option<(MountOption, MountOption)> {
    use MountOption::*;
    Some(match name {
        // mount(8) takes `dev` for the default, and does not pass it on.
        "dev" | "devices" => (Dev, NoDev),
        "nodev" => (NoDev, Dev),
        "suid" => (Suid, NoSuid),
        "nosuid" => (NoSuid, Suid),
        "exec" => (Exec, NoExec),
        "noexec" => (NoExec, Exec),
        "atime" => (Atime, NoAtime),
        "noatime" => (NoAtime, Atime),
        "sync" => (Sync, Async),
        "async" => (Async, Sync),
        _ => return None,
    })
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
        let flags = ["chunk-size", "no-delta"];
        assert_eq!(MountOptions::parse(list, &flags), Ok(expected));
        assert!(
            MountOptions::parse("ro,nosuch", &flags)
                .unwrap_err()
                .contains("nosuch")
        );
    }
}
