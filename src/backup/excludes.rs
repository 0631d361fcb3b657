//! Patterns of paths to leave out, as in `.gitignore`.

use std::fs;
use std::path::{Path, PathBuf};

use ignore::gitignore::{Gitignore, GitignoreBuilder};

use super::error::{Error, Result};
use super::sources::Sources;
use crate::base::text::cause;

/// Says which paths of a snapshot are left out.
pub struct Excludes(Gitignore);

impl Excludes {
    /// The patterns in `files` come first, so that one in `typed` can overrule them.
    ///
    /// A pattern that starts with a slash counts from the snapshot's root. One that has a slash
    /// further on also counts from each source, as if it stood in a `.gitignore` there.
    pub fn new(sources: &Sources, files: &[PathBuf], typed: &[String]) -> Result<Excludes> {
        let mut patterns = Vec::new();
        for file in files {
            let text = read(file).map_err(|why| Error::Source(file.clone(), why))?;
            let lines = text.trim_start_matches('\u{feff}').split(['\n', '\r']);
            patterns.extend(lines.map(|line| (file.as_path(), line.to_owned())));
        }
        // A name that is typed may start with a hash.
        let literal = |it: &String| {
            if it.starts_with('#') {
                format!("\\{it}")
            } else {
                it.clone()
            }
        };
        patterns.extend(typed.iter().map(|it| (Path::new("--exclude"), literal(it))));

        let mut builder = GitignoreBuilder::new(".");
        for (origin, line) in &patterns {
            for line in readings(line, sources) {
                let wrong =
                    |error| Error::Source(origin.into(), format!("{error}; mend that pattern"));
                builder.add_line(None, &line).map_err(wrong)?;
            }
        }
        let too_many =
            |error| Error::Source("--exclude".into(), format!("{error}; give fewer patterns"));
        Ok(Excludes(builder.build().map_err(too_many)?))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// `path` is given from the snapshot's root.
    pub fn cover(&self, path: &Path, is_dir: bool) -> bool {
        self.0.matched(path, is_dir).is_ignore()
    }
}

fn read(file: &Path) -> Result<String, String> {
    let bytes = fs::read(file).map_err(|error| format!("{}; check the path", cause(&error)))?;
    let text = String::from_utf8(bytes)
        .ok()
        .filter(|text| !text.contains('\0'));
    text.ok_or(
        "it is not text in UTF-8; save it so, with ? for each byte of a name that is not".into(),
    )
}

/// The line itself, and what it means from each source. A shell completes a path with `./` in front.
fn readings(line: &str, sources: &Sources) -> Vec<String> {
    let (sign, pattern) = line
        .strip_prefix('!')
        .map_or(("", line), |rest| ("!", rest));
    let has_inner_slash = pattern.trim_end().trim_end_matches('/').contains('/');
    if !has_inner_slash || pattern.starts_with(['/', '#']) || pattern.starts_with("**/") {
        return vec![line.into()];
    }
    let pattern = pattern.trim_start_matches("./");
    let tops = sources
        .paths
        .iter()
        .filter(|path| path.iter().next().is_some());
    let from_sources = tops.map(|path| format!("{sign}/{}/{pattern}", as_glob(path)));
    from_sources.chain([format!("{sign}/{pattern}")]).collect()
}

/// A pattern for this path.
fn as_glob(path: &Path) -> String {
    let parts = path.as_os_str().as_encoded_bytes().utf8_chunks();
    let escape = |part: std::str::Utf8Chunk| {
        globset::escape(&part.valid().replace('\\', "\\\\")) + &"?".repeat(part.invalid().len())
    };
    parts.map(escape).collect()
}
