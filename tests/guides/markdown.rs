//! Reads as much of Markdown as the manual uses: headings, fenced blocks and inline links.

use std::fs;
use std::path::Path;

pub const PROJECT: &str = env!("CARGO_MANIFEST_DIR");

/// What the tests need of one Markdown file.
#[derive(Default)]
pub struct Document {
    pub anchors: Vec<String>,
    pub blocks: Vec<Block>,
    /// The targets of its links and images.
    pub links: Vec<String>,
}

/// A fenced block of code.
pub struct Block {
    /// The anchor of the heading above it.
    pub section: String,
    pub language: String,
    pub lines: Vec<String>,
}

impl Document {
    pub fn read(path: &Path) -> Document {
        let text = fs::read_to_string(path).unwrap();
        let mut document = Document::default();
        let mut lines = text.lines();
        while let Some(line) = lines.next() {
            if let Some(language) = line.strip_prefix("```") {
                let inside = lines.by_ref().take_while(|it| *it != "```");
                document.blocks.push(Block {
                    section: document.anchors.last().cloned().unwrap_or_default(),
                    language: language.into(),
                    lines: inside.map(String::from).collect(),
                });
            } else if line.starts_with('#') {
                document.anchors.push(anchor(line));
            } else {
                let starts = line.split("](").skip(1);
                let targets = starts.filter_map(|rest| rest.split_once(')'));
                document.links.extend(targets.map(|it| it.0.into()));
            }
        }
        document
    }
}

/// The anchor that GitHub gives a heading.
fn anchor(heading: &str) -> String {
    let title = heading.trim_start_matches('#').trim().to_lowercase();
    let is_kept = |it: &char| it.is_alphanumeric() || "-_ ".contains(*it);
    let kept: String = title.chars().filter(is_kept).collect();
    kept.replace(' ', "-")
}
