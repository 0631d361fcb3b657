//! `dedupfs stats`.

use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::thread;
use std::time::Duration;

use anyhow::Result;
use serde::Serialize;

use crate::base::text::{self, printable, size};
use crate::cli::bucket_cache::CacheFlags;
use crate::cli::context::Context;
use crate::cli::target::Target;
use crate::cli::{output, prometheus};
use crate::control::{mounts, request};
use crate::s3;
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
    /// A store, a path in a mount, or s3://BUCKET/PREFIX [default: the mount you are in, or else every mount]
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
    #[command(flatten)]
    cache: CacheFlags,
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
    pub fn run(self, context: &Context) -> Result<()> {
        loop {
            let text = self.render(&self.gather(context)?)?;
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

    fn gather(&self, context: &Context) -> Result<Vec<Report>> {
        let targets = match &self.target {
            Some(typed) => vec![Target::named(typed, &self.cache)?],
            None => Target::implied(&self.cache)?,
        };
        let mut reports = Vec::new();
        for target in &targets {
            match report(context, target) {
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

fn report(context: &Context, target: &Target) -> Result<Report> {
    let stats = context.ask(target, request::Stats {})?;
    let is_mounted = stats.device.is_some();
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

fn as_text(report: &Report) -> String {
    let stats = &report.stats;
    let mut out = report.store.clone();
    out.extend(
        report
            .mountpoint
            .as_ref()
            .map(|at| format!(", mounted at {at}")),
    );
    out += &format!("\n{}{}", sums_as_text(stats), settings_as_text(stats));
    let Vitals {
        read_errors,
        healed_chunks,
        damaged_chunks,
        ..
    } = stats.vitals;
    if read_errors + damaged_chunks > 0 {
        out += &format!(
            "  read errors {read_errors}, healed chunks {healed_chunks}, damaged chunks {damaged_chunks}; see `dedupfs health`\n"
        );
    }
    out.extend(stats.bucket.as_ref().map(bucket_as_text));
    out
}

/// The way from what was written to what is stored, a line for each step.
fn sums_as_text(stats: &volume::Stats) -> String {
    let mut out = String::new();
    let mut line = |label: &str, sign: &str, bytes: u64, note: &str| {
        let amount = format!("{}{}", if bytes > 0 { sign } else { "" }, size(bytes));
        out += format!("  {label:<16}{amount:>13}  {note}").trim_end();
        out += "\n";
    };
    let share = |bytes: u64, of: u64| format!("{:.1}%", 100.0 * bytes as f64 / of.max(1) as f64);
    let count = |number: u64, what: &str| {
        format!("in {number} {what}{}", if number == 1 { "" } else { "s" })
    };
    let (written, in_snapshots) = (stats.logical_bytes, stats.snapshot_logical_bytes);
    let is_replica = stats.files == 0 && stats.snapshots > 0;
    if is_replica {
        let note = count(stats.snapshots, "snapshot");
        line("written", "", in_snapshots, &note);
        let saved = in_snapshots.saturating_sub(stats.snapshot_only_bytes);
        line("  saved", "-", saved, &share(saved, in_snapshots));
    } else {
        line("written", "", written, &count(stats.files, "file"));
        for (step, saved) in [
            ("  duplicates", stats.saved_by_duplicates_bytes),
            ("  deltas", stats.saved_by_differences_bytes),
            ("  compression", stats.saved_by_compression_bytes),
        ] {
            line(step, "-", saved, &share(saved, written));
        }
    }
    if stats.base_only_bytes > 0 {
        let note = "deleted data that deltas need";
        line("  old bases", "+", stats.base_only_bytes, note);
    }
    if !is_replica && (stats.snapshots > 0 || stats.snapshot_only_bytes > 0) {
        let note = format!("{}, which show {}", stats.snapshots, size(in_snapshots));
        line("  snapshots", "+", stats.snapshot_only_bytes, &note);
    }
    let metadata = stats.metadata_bytes.saturating_sub(stats.parity_bytes);
    line("  metadata", "+", metadata, "");
    if stats.parity_bytes > 0 {
        line("  parity", "+", stats.parity_bytes, "");
    }
    line("  reclaimable", "+", stats.reclaimable_bytes, "");
    let ratio = format!("ratio {:.2}", stats.ratio);
    line("stored", "", stats.stored_bytes, &ratio);
    if stats.unoptimized_bytes > 0 {
        line("  not optimized", "", stats.unoptimized_bytes, "");
    }
    out
}

fn settings_as_text(stats: &volume::Stats) -> String {
    let settings = stats.settings;
    let mut out = format!(
        "  {} chunks: {} {}, {}, {}{}{}",
        stats.chunks,
        settings.chunker,
        text::exact_size(settings.chunk_size as u64),
        settings.hash,
        settings.compression,
        if settings.delta { "" } else { ", no deltas" },
        if stats.encrypted { ", encrypted" } else { "" },
    );
    if let Some((device, index)) = stats.device.zip(stats.index) {
        out += &format!("; cut on {device}, {index} index");
    }
    out + "\n"
}

fn bucket_as_text(report: &s3::Report) -> String {
    let lag = match (report.role.as_str(), report.lag_seconds > 0.0) {
        ("replaced", _) => "another writer has taken it over".into(),
        ("unpublished", _) => "it may lack changes that this directory has".into(),
        (_, false) => "up to date".into(),
        ("reader", true) => format!("this mount lags by {:.0} s", report.lag_seconds),
        _ => format!(
            "it lags by {:.0} s and {}",
            report.lag_seconds,
            size(report.lag_bytes)
        ),
    };
    let trouble = match &report.renewal_error {
        Some(error) => format!("  its lease cannot be renewed: {error}\n"),
        None => String::new(),
    };
    format!(
        "  in {}: {lag}{}; {} wait to be deleted\n  \
         the directory takes {}, with a cache of up to {}\n  \
         read {} from the cache, {} from peers and {} from the bucket; uploaded {}; {} requests\n{trouble}",
        report.remote,
        if report.reachable {
            ""
        } else {
            ", and it cannot be reached"
        },
        size(report.retired_bytes),
        size(report.local_bytes),
        size(report.cache_size),
        size(report.from_cache_bytes),
        size(report.from_peers_bytes),
        size(report.from_bucket_bytes),
        size(report.uploaded_bytes),
        report.requests,
    )
}
