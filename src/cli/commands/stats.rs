//! `dedupfs stats`.

use std::fmt::Write;
use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::thread;
use std::time::Duration;

use anyhow::Result;
use serde::Serialize;

use crate::base::progress::NoProgress;
use crate::base::text::{self, printable};
use crate::cli::target::Target;
use crate::cli::{output, prometheus};
use crate::control::{Request, mounts};
use crate::volume::{self, Vitals};

const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

/// Show what was written, what it takes, and what each step saved
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  dedupfs stats
  dedupfs stats /data --json
  dedupfs stats --prometheus >dedupfs.new && mv dedupfs.new dedupfs.prom")]
pub struct Stats {
    /// A store, or a path in a mount [default: the mount you are in, or else every mount]
    target: Option<PathBuf>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// Print metrics for node_exporter's text collector
    #[arg(long, conflicts_with_all = ["json", "watch"])]
    prometheus: bool,
    /// Print them again every two seconds. With --json, an object on each line
    #[arg(short, long)]
    watch: bool,
}

#[derive(Serialize)]
struct Report {
    store: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    mountpoint: Option<String>,
    #[serde(flatten)]
    stats: volume::Stats,
}

impl Stats {
    pub fn run(self) -> Result<()> {
        loop {
            let text = self.render(&self.gather()?)?;
            let redraws = self.watch && !self.json && io::stdout().is_terminal();
            output::print(format_args!(
                "{}{text}",
                if redraws { CLEAR_SCREEN } else { "" }
            ))?;
            if !self.watch {
                return Ok(());
            }
            thread::sleep(Duration::from_secs(2));
        }
    }

    fn gather(&self) -> Result<Vec<Report>> {
        let targets = self
            .target
            .as_deref()
            .map_or_else(Target::implied, |path| Ok(vec![Target::find(path)?]))?;
        let mut reports = Vec::new();
        for target in &targets {
            match report(target) {
                Ok(report) => reports.push(report),
                // Other users' mounts should not hide one's own.
                Err(error) if targets.len() > 1 => output::complain(&error),
                Err(error) => return Err(error),
            }
        }
        anyhow::ensure!(
            !reports.is_empty(),
            "none of the mounts gave its figures; name a store of your own"
        );
        Ok(reports)
    }

    fn render(&self, reports: &[Report]) -> Result<String> {
        Ok(match reports {
            _ if self.prometheus => {
                let objects = reports.iter().map(serde_json::to_value);
                prometheus::as_text(&objects.collect::<Result<Vec<_>, _>>()?)
            }
            [report] if self.json => serde_json::to_string(report)? + "\n",
            _ if self.json => format!("{}\n", serde_json::json!({ "mounts": reports })),
            _ => reports.iter().map(as_text).collect::<Vec<_>>().join("\n"),
        })
    }
}

fn report(target: &Target) -> Result<Report> {
    let (mut stats, is_mounted): (volume::Stats, _) = target.ask(&Request::Stats, &NoProgress)?;
    if !is_mounted {
        stats.device = None;
        stats.index = None;
    }
    let mount = target
        .mount
        .clone()
        .or(mounts::of_store(&target.store)?.pop())
        .filter(|_| is_mounted);
    Ok(Report {
        store: printable(&target.store),
        mountpoint: mount.map(|mount| printable(mount.mountpoint)),
        stats,
    })
}

fn as_text(
    Report {
        store,
        mountpoint,
        stats,
    }: &Report,
) -> String {
    let mut out = mountpoint.as_ref().map_or(format!("{store}\n"), |at| {
        format!("{store}, mounted at {at}\n")
    });
    let mut line = |label: &str, sign: &str, bytes: u64, note: String| {
        let sign = if bytes > 0 { sign } else { "" };
        let line = format!(
            "  {label:<16}{:>13}  {note}",
            format!("{sign}{}", text::size(bytes))
        );
        let _ = writeln!(out, "{}", line.trim_end());
    };
    let share = |bytes: u64, of: u64| format!("{:.1}%", 100.0 * bytes as f64 / of.max(1) as f64);
    let count = |number: u64, what: &str| {
        format!("in {number} {what}{}", if number == 1 { "" } else { "s" })
    };
    let is_replica = stats.files == 0 && stats.snapshots > 0;
    if is_replica {
        let written = stats.snapshot_logical_bytes;
        line("written", "", written, count(stats.snapshots, "snapshot"));
        let saved = written.saturating_sub(stats.snapshot_only_bytes);
        line("  saved", "-", saved, share(saved, written));
    } else {
        line(
            "written",
            "",
            stats.logical_bytes,
            count(stats.files, "file"),
        );
        for (step, saved) in [
            ("  duplicates", stats.saved_by_duplicates_bytes),
            ("  deltas", stats.saved_by_differences_bytes),
            ("  compression", stats.saved_by_compression_bytes),
        ] {
            line(step, "-", saved, share(saved, stats.logical_bytes));
        }
    }
    if stats.base_only_bytes > 0 {
        line(
            "  old bases",
            "+",
            stats.base_only_bytes,
            "deleted data that deltas need".into(),
        );
    }
    if !is_replica && (stats.snapshots > 0 || stats.snapshot_only_bytes > 0) {
        let count = stats.snapshots;
        let all = text::size(stats.snapshot_logical_bytes);
        line(
            "  snapshots",
            "+",
            stats.snapshot_only_bytes,
            format!("{count}, which show {all}"),
        );
    }
    line(
        "  metadata",
        "+",
        stats.metadata_bytes.saturating_sub(stats.parity_bytes),
        String::new(),
    );
    if stats.parity_bytes > 0 {
        line("  parity", "+", stats.parity_bytes, String::new());
    }
    line("  reclaimable", "+", stats.reclaimable_bytes, String::new());
    line(
        "stored",
        "",
        stats.stored_bytes,
        format!("ratio {:.2}", stats.ratio),
    );
    if stats.unoptimized_bytes > 0 {
        line(
            "  not optimized",
            "",
            stats.unoptimized_bytes,
            String::new(),
        );
    }
    let settings = stats.settings;
    let _ = write!(
        out,
        "  {} chunks: {} {}, {}, {}{}",
        stats.chunks,
        settings.chunker,
        text::exact_size(settings.chunk_size as u64),
        settings.hash,
        settings.compression,
        if settings.delta { "" } else { ", no deltas" },
    );
    if stats.encrypted {
        out += ", encrypted";
    }
    if let Some((device, index)) = stats.device.zip(stats.index) {
        let _ = write!(out, "; cut on {device}, {index} index");
    }
    let Vitals {
        read_errors,
        healed_chunks,
        damaged_chunks,
        ..
    } = stats.vitals;
    if read_errors + damaged_chunks > 0 {
        let _ = write!(
            out,
            "\n  read errors {read_errors}, healed chunks {healed_chunks}, damaged chunks {damaged_chunks}; see `dedupfs health`"
        );
    }
    out + "\n"
        + &stats
            .bucket
            .as_ref()
            .map(crate::cli::bucket::as_text)
            .unwrap_or_default()
}
