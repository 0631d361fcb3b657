//! A program of another version, across a transfer or a mount's socket, is told what to do.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;

use crate::support::released::*;
use crate::support::*;

/// The samples whose transfers are in version 1 of the protocol.
const OF_VERSION_1: [&str; 3] = ["1", "1-log", "1-groups"];

/// What `dedupfs serve` says to the stream in the file `told`, read as every version would: a
/// greeting, and then message 1 with its text.
fn refusal_by_serve(site: &Site) -> String {
    let told = File::open(site.outside("told")).unwrap();
    let output = site.command(&["serve"]).stdin(told).output().unwrap();
    let framed = output.stdout.strip_prefix(b"dedupfs transfer 2\n").unwrap();
    let (len, frame) = framed.split_first_chunk().unwrap();
    assert_eq!(u32::from_le_bytes(*len) as usize, frame.len());
    let ((number, text), rest): ((u8, String), _) = postcard::take_from_bytes(frame).unwrap();
    assert!(number == 1 && rest.is_empty() && output.status.success());
    text
}

/// What each command says of a far end that gives the stream in the file `answered`.
fn refusals_by_commands(site: &Site) -> [String; 3] {
    let rsh = ["--rsh", "sh -c 'cat answered; cat >heard'"];
    [
        ["push", "crashed", "far:store"],
        ["pull", "far:store", "store"],
        ["snapshot", "list", "far:store"],
    ]
    .map(|call| site.refused(&[&call[..], &rsh].concat(), 1))
}

#[test]
fn either_end_of_a_released_transfer_learns_which_one_to_upgrade() {
    for sample in OF_VERSION_1 {
        let site = Site::new();
        unpack(sample, &site.outside(""));
        assert_eq!(
            refusal_by_serve(&site),
            "the dedupfs there speaks version 2 of the transfer protocol, and the one here version 1; upgrade the one here"
        );
        for refusal in refusals_by_commands(&site) {
            let expected = "far:store: the dedupfs there speaks version 1 of the transfer protocol, and the one here version 2; upgrade the one there";
            assert!(refusal.contains(expected), "{refusal}");
        }
        assert!(!site.store.exists());
        // Version 1 answers only to an `Open`. This is one, to send all of the store at no path.
        let heard = fs::read(site.outside("heard")).unwrap();
        assert!(heard.starts_with(b"dedupfs transfer 2\n\x04\0\0\0\0\0\0\0"));
    }
}

#[test]
fn a_later_version_of_the_protocol_has_this_end_upgraded() {
    let site = Site::new();
    unpack(SAMPLES[0], &site.outside(""));
    for stream in ["told", "answered"] {
        fs::write(site.outside(stream), "dedupfs transfer 10\nanything").unwrap();
    }
    assert!(refusal_by_serve(&site).ends_with("here version 10; upgrade the one there"));
    for refusal in refusals_by_commands(&site) {
        assert!(
            refusal.contains("here version 2; upgrade the one here"),
            "{refusal}"
        );
    }
}

/// The destination works out each digest anew, so this also pins how they are made.
#[test]
fn the_snapshots_of_each_released_store_can_be_pushed() {
    for sample in SAMPLES {
        let site = Site::new();
        unpack(sample, &site.outside(""));
        site.ok(&["push", "crashed", "store"]);
        site.assert_clean();
        assert_eq!(site.stat("snapshots"), 2);
    }
}

#[test]
fn a_command_of_any_version_can_unmount_and_is_told_to() {
    let site = Site::mounted(&[]);
    let answer_to = |call: &str| {
        let mut stream = UnixStream::connect(site.store.join("control")).unwrap();
        writeln!(stream, "{call}").unwrap();
        BufReader::new(stream).lines().next().unwrap().unwrap()
    };
    for call in [r#""Ping""#, r#""Sync""#] {
        assert_eq!(answer_to(call), r#"{"Done":null}"#);
    }
    assert_eq!(answer_to(r#""AwaitEnd""#), r#"{"Advance":0}"#);
    for call in [r#""Stats""#, r#""Transfer""#, r#"{"V3":"Transfer"}"#] {
        let answer = answer_to(call);
        let expected = r#"{"Failed":"its mount runs another version of dedupfs"#;
        assert!(answer.starts_with(expected), "{answer}");
    }
}
