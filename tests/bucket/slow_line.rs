//! A healthy line that is slow.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::process::Stdio;
use std::sync::Arc;
use std::{fs, thread};

use dedupfs::base::rate_limit::RateLimit;
use nix::sys::socket::{setsockopt, sockopt};

use crate::Site;
use crate::support::*;

/// From now on all connections of the site share so many bytes a second.
fn slow_down(site: &mut Site, rate: u64) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    setsockopt(&listener, sockopt::RcvBuf, &(64 << 10)).unwrap();
    let endpoint = format!("http://{}", listener.local_addr().unwrap());
    site.set("AWS_ENDPOINT_URL", &endpoint);
    let (port, limit) = (site.proxy.port, Arc::new(RateLimit::new(rate)));
    thread::spawn(move || {
        for client in listener.incoming().flatten().map(Arc::new) {
            let server = Arc::new(TcpStream::connect(("127.0.0.1", port)).unwrap());
            for (from, to) in [(client.clone(), server.clone()), (server, client)] {
                let limit = limit.clone();
                thread::spawn(move || {
                    let _ = pass(&from, &to, &limit);
                    to.shutdown(Shutdown::Write)
                });
            }
        }
    });
}

fn pass(mut from: &TcpStream, mut to: &TcpStream, limit: &RateLimit) -> io::Result<()> {
    let mut piece = [0; 32 << 10];
    while let len @ 1.. = from.read(&mut piece)? {
        thread::sleep(limit.reserve(len as u64));
        to.write_all(&piece[..len])?;
    }
    Ok(())
}

/// A machine with `file`, which its store has as the snapshot `s`.
fn source(data: &[u8]) -> Site {
    let site = Site::new();
    fs::write(site.outside("file"), data).unwrap();
    site.ok(&["init", "store"]);
    site.ok(&["backup", "store", "file", "--root", ".", "--name", "s"]);
    site
}

/// Four packs share the line, so each takes longer than a request is tried.
#[test]
fn requests_take_as_long_as_their_bytes_keep_moving() {
    let data = noise(1, 34_000_000);
    let mut site = source(&data);
    slow_down(&mut site, 2_000_000);
    let requests = site.proxy.record();
    let briefly = ["--remote-timeout", "6s"];
    site.ok(&[&["push", "store", &site.remote], &briefly[..]].concat());
    site.ok(&[&["extract", &site.remote, "s", "--to", "out"], &briefly[..]].concat());
    assert_holds(&site.outside("out/file"), &data);
    // After an upload that has failed, its first byte is asked for.
    let is_download = |it: &&String| it.starts_with("GET") && it.contains("/packs/");
    let downloads = requests.lock().iter().filter(is_download).count();
    assert!(downloads <= 34, "{downloads}");
}

/// Kills the command when most has arrived, and runs it again on a machine with no cache.
fn assert_resumes(call: impl Fn(&Site) -> Vec<&str>) {
    // A state waits for the 32 MiB that are queued and a few more packs, and the last uploads overlap
    // with those of the next. So however the timing falls, under half of this is in no state.
    const SIZE: u64 = 220_000_000;
    let data = noise(1, SIZE as usize);
    let mut site = source(&data);
    slow_down(&mut site, 5_000_000);
    let mut command = site.command(&call(&site));
    let mut first = command.stderr(Stdio::null()).spawn().unwrap();
    while site.bucket_usage() < SIZE / 4 * 3 {
        assert!(first.try_wait().unwrap().is_none());
        thread::sleep(std::time::Duration::from_millis(500));
    }
    first.kill().unwrap();
    first.wait().unwrap();

    fs::remove_dir_all(site.outside("cache")).unwrap();
    site.set("AWS_ENDPOINT_URL", &site.endpoint());
    let before = site.objects("packs");
    site.ok(&[&call(&site)[..], &["--wait", "2m"]].concat());
    let mut added = site.objects("packs");
    added.retain(|name, _| !before.contains_key(name));
    let sent: u64 = added.values().sum();
    assert!(sent < SIZE / 4 * 3, "{sent}");
    site.ok(&["extract", &site.remote, "s", "--to", "out"]);
    assert_holds(&site.outside("out/file"), &data);
}

#[test]
fn a_killed_push_resumes_without_its_cache() {
    assert_resumes(|site| vec!["push", "store", &site.remote]);
}

#[test]
fn a_killed_backup_resumes_without_its_cache() {
    assert_resumes(|site| vec!["backup", &site.remote, "file", "--root", ".", "--name", "s"]);
}
