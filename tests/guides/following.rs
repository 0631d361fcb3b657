//! Follows the guides as a reader would, in a private mount namespace.
//!
//! Each section of a guide becomes a script. A block that starts with a comment like `# /path` is
//! added to that file, and any other is run. A command must exit 0, unless a comment beside it says
//! `# exits N`. A scenario in this directory sets the scene, follows the sections and checks what
//! they did. It must follow every section of its own guide.

use std::fs;
use std::path::{Path, PathBuf};

use super::markdown::{Block, Document, PROJECT};
use crate::bucket::server::{BUCKET, KEY_ID, SECRET, server};
use crate::support::{Site, has_root_for, note_not_run};

/// The name of each guide, with its file.
fn guides() -> Vec<(String, PathBuf)> {
    let entries = fs::read_dir(Path::new(PROJECT).join("docs")).unwrap();
    let named = entries.map(|it| it.unwrap().path()).filter_map(|path| {
        let name = path.file_stem()?.to_str()?.strip_prefix("guide-")?;
        Some((name.to_owned(), path))
    });
    named.collect()
}

/// What a reader does with a block, as shell commands.
fn script_of(block: &Block) -> String {
    let first = block.lines.iter().find(|line| !line.starts_with("#!"));
    let comment = first.and_then(|line| line.strip_prefix("# "));
    if let Some(path) = comment.filter(|it| it.starts_with(['/', '~'])) {
        let content = block.lines.join("\n");
        return format!("mkdir -p $(dirname {path})\ncat >>{path} <<'END'\n{content}\nEND\n");
    }
    assert_eq!(block.language, "sh", "in {}", block.section);
    let checked = |line: &String| match line.split_once("# exits ") {
        Some((command, code)) => format!("code=0; {command} || code=$?; test $code = {code}\n"),
        None => format!("{line}\n"),
    };
    block.lines.iter().map(checked).collect()
}

/// Runs the scenario of a guide. `own_values` replace the placeholders in all guides.
fn follow(guide: &str, own_values: &[(&str, String)]) {
    if !has_root_for("the guides' commands") {
        return;
    }
    let site = Site::new();
    let mut to_follow = Vec::new();
    for (name, path) in guides() {
        let blocks = Document::read(&path).blocks;
        for blocks in blocks.chunk_by(|a, b| a.section == b.section) {
            let section = format!("{name}.{}", blocks[0].section);
            let mut script: String = blocks.iter().map(script_of).collect();
            for (placeholder, value) in own_values {
                script = script.replace(placeholder, value);
            }
            fs::write(site.outside(&section), script).unwrap();
            to_follow.extend((name == guide).then_some(section));
        }
    }
    site.sh_in_private(&format!(
        "PROJECT='{PROJECT}'; . \"$PROJECT/tests/guides/stage.sh\"; . \"$OUT/{guide}.sh\""
    ));
    let followed = fs::read_to_string(site.outside("followed")).unwrap();
    to_follow.retain(|section| !followed.lines().any(|it| it == section));
    assert!(to_follow.is_empty(), "never followed: {to_follow:?}");
}

/// What the guides leave to the reader to fill in for a bucket.
fn own_bucket() -> Vec<(&'static str, String)> {
    let address = format!("s3://{BUCKET}/guides-{}/", fastrand::u64(..));
    let endpoint = format!("http://127.0.0.1:{}", server().port);
    vec![
        ("s3://backups/", address),
        ("https://s3.example.org", endpoint),
        ("YOUR_KEY_ID", KEY_ID.into()),
        ("YOUR_SECRET", SECRET.into()),
    ]
}

#[test]
fn every_guide_has_a_test() {
    for (name, _) in guides() {
        let call = format!("follow(\"{name}\",");
        assert!(include_str!("following.rs").contains(&call), "{name}");
    }
}

#[test]
fn the_first_backup() {
    follow("backup", &[]);
}

#[test]
fn a_server_for_many_machines() {
    follow("server", &[]);
}

#[test]
fn an_offsite_copy() {
    follow("offsite", &own_bucket());
}

#[test]
fn getting_a_file_back() {
    follow("restore", &[]);
}

#[test]
fn a_lost_client_and_a_lost_server() {
    follow("recovery", &own_bucket());
}

#[test]
fn damage() {
    follow("damage", &[]);
}

#[test]
fn a_live_mount() {
    follow("mount", &[]);
}

#[test]
fn sharing() {
    follow("sharing", &[]);
}

#[test]
fn moving_a_store() {
    follow("moving", &[]);
}

#[test]
fn spark() {
    match Path::new(PROJECT).join("target/spark").exists() {
        true => follow("spark", &[]),
        false => note_not_run("needs tools/spark/install: the Spark guide"),
    }
}
