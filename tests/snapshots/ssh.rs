//! `push` and `pull` through a real sshd on loopback, over a link that can be cut.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::{Command, Output};
use std::{fs, thread};

use crate::snapshots::sample::*;
use crate::support::*;

/// Keys and settings for an sshd that runs for one connection at a time.
struct Server<'a> {
    site: &'a Site,
    listener: TcpListener,
}

impl Server<'_> {
    /// `options` go before the key in `authorized_keys`.
    fn new<'a>(site: &'a Site, options: &str) -> Server<'a> {
        site.sh(&format!(
            r#"cd "$OUT"; mkdir -p /run/sshd || true
            for key in host user; do ssh-keygen -q -t ed25519 -N '' -f $key; done
            echo '{options}' "$(cat user.pub)" >authorized
            printf '%s\n' "HostKey $PWD/host" "AuthorizedKeysFile $PWD/authorized" 'StrictModes no' \
                'UsePAM no' 'PasswordAuthentication no' 'LogLevel QUIET' >sshd_config"#
        ));
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        Server { site, listener }
    }

    /// Runs the program, and cuts the link after `most` bytes in either direction. Also says how
    /// many crossed it.
    fn run(&self, call: &[&str], most: u64) -> (Output, u64) {
        let port = self.listener.local_addr().unwrap().port();
        let ssh = format!(
            "ssh -F /dev/null -p {port} -i user -o BatchMode=yes -o IdentitiesOnly=yes -o LogLevel=QUIET \
             -o StrictHostKeyChecking=no -o UserKnownHostsFile=/dev/null -o KexAlgorithms=curve25519-sha256"
        );
        thread::scope(|scope| {
            let link = scope.spawn(|| self.serve(self.accept(), most));
            let output = self.site.run(&[call, &["--rsh", &ssh]].concat());

            (output, link.join().unwrap())
        })
    }

    fn accept(&self) -> TcpStream {
        let mut client = None;
        eventually("ssh connects", || {
            client = self.listener.accept().ok();
            client.is_some()
        });
        client.unwrap().0
    }

    fn serve(&self, client: TcpStream, most: u64) -> u64 {
        let (server, theirs) = UnixStream::pair().unwrap();
        let mut sshd = Command::new("/usr/sbin/sshd")
            .args(["-i", "-f"])
            .arg(self.site.outside("sshd_config"))
            .stdin(OwnedFd::from(theirs.try_clone().unwrap()))
            .stdout(OwnedFd::from(theirs))
            .spawn()
            .unwrap();
        let pass = |from: &mut dyn Read, to: &mut dyn io::Write| {
            let mut limited = from.take(most);
            let _ = io::copy(&mut limited, to);
            let _ = (
                client.shutdown(Shutdown::Both),
                server.shutdown(Shutdown::Both),
            );
            most - limited.limit()
        };
        let crossed = thread::scope(|scope| {
            let up = scope.spawn(|| pass(&mut &client, &mut &server));
            pass(&mut &server, &mut &client) + up.join().unwrap()
        });
        sshd.wait().unwrap();
        crossed
    }
}

fn received_bytes(site: &Site) -> u64 {
    let stats = site.stats();
    ["snapshot_only_bytes", "base_only_bytes"]
        .map(|key| stats[key].as_u64().unwrap())
        .iter()
        .sum()
}

fn complaint(output: &Output) -> String {
    assert_eq!(output.status.code(), Some(1), "{output:?}");
    String::from_utf8_lossy(&output.stderr).into_owned()
}

#[test]
fn a_link_that_is_cut_at_random_points_loses_nothing_that_has_arrived() {
    let (site, backup, back) = (Site::mounted(&[]), Site::new(), Site::mounted(&[]));
    let server = Server::new(&site, "");
    fill(&site);
    // A sync in the middle of a file can leave a chunk that is only a base, and that crosses too.
    let mut file = fs::File::create(site.path("noise")).unwrap();
    for part in noise(1, 12_000_000).chunks(2_000_000) {
        file.write_all(part).unwrap();
        file.sync_all().unwrap();
    }
    drop(file);
    let tree = describe(&site, ".");
    snapshot(&site, "s");
    let far = format!("127.0.0.1:{}", backup.store.display());
    let mut rng = fastrand::Rng::with_seed(1);
    for (call, arrives_at) in [
        (["push", "mnt", &far], &backup),
        (["pull", &far, back.store.to_str().unwrap()], &back),
    ] {
        let arrived = || {
            arrives_at
                .store
                .exists()
                .then(|| received_bytes(arrives_at))
        };
        let mut cuts = 0;
        let (had, crossed) = loop {
            let had = arrived().unwrap_or(0);
            let most = rng.u64(..6_000_000) >> rng.u32(..3).pow(3);
            let (output, bytes) =
                server.run(&[&call[..], &["--remote-path", PROGRAM]].concat(), most);

            if output.status.success() || (arrives_at.store.exists() && names(arrives_at) == ["s"])
            {
                break (had, bytes);
            }
            assert!(
                complaint(&output).contains("run this again to resume"),
                "{output:?}"
            );
            cuts += 1;
            assert!(cuts < 60, "it does not get on");
            if arrives_at.store.exists() {
                arrives_at.assert_clean();
                assert!(arrived() >= Some(had));
            }
        };
        let lacking = arrived().unwrap() - had;
        assert!(
            cuts >= 3 && crossed < lacking + 50_000,
            "{cuts} cuts, {crossed} for {lacking}"
        );
    }
    back.assert_clean();
    assert_eq!(describe(&back, ".snapshots/s"), tree);
}

#[test]
fn a_path_stays_text_and_a_missing_program_is_named() {
    let site = Site::mounted(&[]);
    let server = Server::new(&site, "");
    snapshot(&site, "s");
    let store = site.outside("-a b;$(touch x)'\"*\n");
    let far = format!("127.0.0.1:{}", store.display());
    let (output, _) = server.run(
        &["push", "mnt", &far, "--remote-path", "/no such"],
        u64::MAX,
    );
    assert!(
        complaint(&output).contains("dedupfs was not found on 127.0.0.1"),
        "{output:?}"
    );
    let (output, _) = server.run(&["push", "mnt", &far, "--remote-path", PROGRAM], u64::MAX);
    assert!(
        output.status.success() && store.join("dedupfs.json").exists(),
        "{output:?}"
    );
    let notes = String::from_utf8_lossy(&output.stderr);
    assert!(notes.contains("made a new store"), "{notes}");
    assert_eq!(
        site.run(&["push", "mnt", "--", "-oProxyCommand=touch x:y"])
            .status
            .code(),
        Some(2)
    );
}

#[test]
fn a_key_can_be_confined_to_one_store() {
    let site = Site::mounted(&[]);
    let [allowed, other] =
        ["allowed", "other"].map(|name| site.outside(name).display().to_string());
    let server = Server::new(
        &site,
        &format!(r#"command="{PROGRAM} serve --only {allowed}""#),
    );
    snapshot(&site, "s");
    let push = |path: &str| {
        server
            .run(&["push", "mnt", &format!("127.0.0.1:{path}")], u64::MAX)
            .0
    };
    assert!(complaint(&push(&format!("{allowed}/../other"))).contains("only another store"));
    assert!(push(&allowed).status.success() && fs::metadata(other).is_err());
}

#[test]
fn a_confined_key_lists_its_own_store_and_no_other() {
    let site = Site::mounted(&[]);
    let allowed = site.outside("allowed").display().to_string();
    let server = Server::new(
        &site,
        &format!(r#"command="{PROGRAM} serve --only {allowed}""#),
    );
    let list = |path: &str| {
        let far = format!("127.0.0.1:{path}");
        server
            .run(&["snapshot", "list", &far, "--json"], u64::MAX)
            .0
    };
    assert!(complaint(&list(&allowed)).contains("check the path"));
    assert!(fs::metadata(&allowed).is_err());

    snapshot(&site, "pushed");
    site.ok(&["push", "mnt", &allowed]);
    site.ok(&["snapshot", "create", &allowed, "own"]);
    site.ok(&["snapshot", "hold", &allowed, "pushed"]);
    assert_eq!(
        String::from_utf8(list(&allowed).stdout).unwrap(),
        site.ok(&["snapshot", "list", &allowed, "--json"])
    );
    assert!(complaint(&list(site.store.to_str().unwrap())).contains("only another store"));
}
