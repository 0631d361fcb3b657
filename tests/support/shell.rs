//! Runs shell scripts in a mount.

use std::process::Command;

use crate::support::{PROGRAM, Site, succeed};

/// The time limit is only there so that a deadlock fails the test.
const BASH: [&str; 6] = [
    "timeout",
    "--kill-after=5",
    "600",
    "bash",
    "-euxo",
    "pipefail",
];

impl Site {
    /// The output of a script that must succeed, run at the mount's root. `$OUT` is a directory
    /// outside the mount, and `$HERE` that of this file.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        succeed(self.bash(&[], script).current_dir(&self.mountpoint))
    }

    /// The same from `$OUT`, as root, with mounts that no other process sees or is left with.
    #[track_caller]
    pub fn sh_in_private(&self, script: &str) -> String {
        let unshare = [
            "unshare",
            "--mount",
            "--pid",
            "--mount-proc",
            "--kill-child",
        ];
        succeed(
            self.bash(&unshare, &format!("{LET_GO_OF_OTHER_MOUNTS}\n{script}"))
                .current_dir(self.outside("")),
        )
    }

    pub fn bash(&self, wrapper: &[&str], script: &str) -> Command {
        let words = [wrapper, &BASH, &["-c", script]].concat();
        let mut command = Command::new(words[0]);
        command
            .args(&words[1..])
            .envs(self.environment.iter().cloned())
            .env("LC_ALL", "C");
        command.env("OUT", self.outside("")).env("DEDUPFS", PROGRAM);
        command.env("HERE", concat!(env!("CARGO_MANIFEST_DIR"), "/tests/posix"));
        command
    }

    /// Empties every cache, and checks the store while it is at rest.
    #[track_caller]
    pub fn check_and_remount(&self, flags: &[&str]) {
        self.unmount();
        self.assert_clean();
        self.mount(flags);
    }
}

/// A new namespace holds a copy of every mount, which would keep other tests from unmounting.
const LET_GO_OF_OTHER_MOUNTS: &str = "findmnt -rno TARGET -t fuse.dedupfs,fuseblk.dedupfs | xargs -r umount --lazy --no-canonicalize || true";
