//! The figures of `stats` in Prometheus's text format.

use std::collections::BTreeMap;
use std::fmt::Write;

use serde_json::Value;

/// These only rise. Those of a bucket start anew with each mount.
const COUNTERS: [&str; 8] = [
    "healed_chunks",
    "read_errors",
    "bucket_from_cache_bytes",
    "bucket_from_peers_bytes",
    "bucket_to_peers_bytes",
    "bucket_from_bucket_bytes",
    "bucket_uploaded_bytes",
    "bucket_requests",
];

fn help(key: &str) -> &str {
    match key {
        "files" => "Regular files in the live tree.",
        "logical_bytes" => "The size of all live files.",
        "unique_bytes" => "The size of the distinct chunks of live files.",
        "stored_bytes" => "All that the store takes on its disk or in its bucket.",
        "reclaimable_bytes" => "Dead space that has not been given back yet.",
        "unoptimized_bytes" => "Stored data that the optimizer has not been through.",
        "chunks" => "Stored chunks of file data.",
        "difference_chunks" => "Chunks of live files that are stored as deltas.",
        "ratio" => "Bytes written for each byte stored.",
        "saved_by_duplicates_bytes" => "What storing equal chunks once has saved.",
        "saved_by_differences_bytes" => "What deltas have saved.",
        "saved_by_compression_bytes" => "What compression has saved.",
        "base_only_bytes" => "Deleted data that deltas still need.",
        "snapshots" => "Snapshots in the store.",
        "snapshot_logical_bytes" => "The size of the files of all snapshots, each counted in full.",
        "snapshot_only_bytes" => "Stored data that only snapshots use.",
        "metadata_bytes" => "The database, its backup, the log, the index, the reserve and parity.",
        "parity_bytes" => "The parity of all packs.",
        "damaged_chunks" => "Chunks that are needed and known to be damaged beyond repair.",
        "healed_chunks" => "Chunks that parity has rebuilt.",
        "read_errors" => "Reads that met an I/O error or a wrong checksum.",
        "last_scrub" => "When all data had last been read, in seconds since 1970.",
        "last_snapshot" => "When the newest snapshot was taken, in seconds since 1970.",
        "series_snapshots" => "Snapshots in the series.",
        "series_last_snapshot" => {
            "When the series' newest snapshot was taken, in seconds since 1970."
        }
        "series_age_seconds" => "The age of the series' newest snapshot.",
        "series_logical_bytes" => "The size of the files in the series' newest snapshot.",
        "encrypted" => "1 if the store is encrypted.",
        "chunk_size" => "The mean size of a chunk, in bytes.",
        "delta" => "1 if similar chunks are stored as deltas.",
        "bucket_reachable" => "1 if the bucket answers.",
        "bucket_lag_seconds" => {
            "The age of the oldest change that the bucket or this reader lacks."
        }
        "bucket_lag_bytes" => "Data that is not in the bucket yet.",
        "bucket_retired_bytes" => "Objects that wait out their grace before they are deleted.",
        "bucket_local_bytes" => "What the store's directory holds of the bucket's data.",
        "bucket_cache_size" => "The most that the cache may hold, in bytes.",
        "bucket_peers" => "Other mounts that this one can read from.",
        "bucket_from_cache_bytes" => "Bytes read from the cache.",
        "bucket_from_bucket_bytes" => "Bytes downloaded from the bucket.",
        "bucket_from_peers_bytes" => "Bytes read from other mounts.",
        "bucket_to_peers_bytes" => "Bytes served to other mounts.",
        "bucket_uploaded_bytes" => "Bytes uploaded to the bucket.",
        "bucket_requests" => "Requests made of the bucket.",
        key => key,
    }
}

fn label(name: &str, value: &Value) -> String {
    let text = value.as_str().unwrap_or_default();
    format!(
        "{name}=\"{}\"",
        text.replace('\\', "\\\\").replace('"', "\\\"")
    )
}

/// Each number and flag in the objects of `stats --json` is a metric, named after its key.
pub fn as_text(reports: &[Value]) -> String {
    // All samples of a metric must stand together, and each store may come only once.
    let mut metrics = BTreeMap::<String, BTreeMap<String, &Value>>::new();
    for report in reports {
        let store = label("store", &report["store"]);
        let mut objects = vec![
            ("", report, store.clone()),
            ("bucket_", &report["bucket"], store.clone()),
        ];
        for series in report["series"].as_array().into_iter().flatten() {
            objects.push((
                "series_",
                series,
                format!("{store},{}", label("series", &series["name"])),
            ));
        }
        for (prefix, object, labels) in objects {
            let all = object.as_object().into_iter().flatten();
            for (key, value) in all.filter(|(_, value)| value.is_number() || value.is_boolean()) {
                metrics
                    .entry(format!("{prefix}{key}"))
                    .or_default()
                    .insert(labels.clone(), value);
            }
        }
    }
    let mut out = String::new();
    for (key, samples) in metrics {
        let (kind, suffix) = if COUNTERS.contains(&&*key) {
            ("counter", "_total")
        } else {
            ("gauge", "")
        };
        let name = format!("dedupfs_{key}{suffix}");
        let _ = writeln!(out, "# HELP {name} {}\n# TYPE {name} {kind}", help(&key));
        for (labels, value) in samples {
            let value = value
                .as_bool()
                .map_or(value.to_string(), |it| u8::from(it).to_string());
            let _ = writeln!(out, "{name}{{{labels}}} {value}");
        }
    }
    out
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn each_metric_is_declared_once_and_labels_are_escaped() {
        let reports = [
            json!({"store": "/b", "files": 2, "hash": "sha1", "bucket": {"requests": 7, "reachable": true}}),
            json!({"store": "/a\"\\xff", "files": 1}),
        ];
        let text = as_text(&reports);
        let lines: Vec<_> = text
            .lines()
            .filter(|line| !line.starts_with("# HELP"))
            .collect();
        let expected = [
            "# TYPE dedupfs_bucket_reachable gauge",
            r#"dedupfs_bucket_reachable{store="/b"} 1"#,
            "# TYPE dedupfs_bucket_requests_total counter",
            r#"dedupfs_bucket_requests_total{store="/b"} 7"#,
            "# TYPE dedupfs_files gauge",
            r#"dedupfs_files{store="/a\"\\xff"} 1"#,
            r#"dedupfs_files{store="/b"} 2"#,
        ];
        assert_eq!(lines, expected);
    }
}
