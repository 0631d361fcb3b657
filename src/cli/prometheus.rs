//! The figures of `stats` in Prometheus's text format.

use std::collections::BTreeMap;
use std::fmt::Write;

use serde_json::Value;

/// These only rise while a store is mounted.
const COUNTERS: [&str; 6] = [
    "bucket_from_cache_bytes",
    "bucket_from_peers_bytes",
    "bucket_to_peers_bytes",
    "bucket_from_bucket_bytes",
    "bucket_uploaded_bytes",
    "bucket_requests",
];

/// Each number and flag in the objects of `stats --json` is a metric, named after its key.
pub fn as_text(reports: &[Value]) -> String {
    // All samples of a metric must stand together, and each store may come only once.
    let mut metrics = BTreeMap::<String, BTreeMap<String, &Value>>::new();
    for report in reports {
        let store = report["store"].as_str().unwrap_or_default();
        let label = store.replace('\\', "\\\\").replace('"', "\\\"");
        for (prefix, object) in [("", report), ("bucket_", &report["bucket"])] {
            let all = object.as_object().into_iter().flatten();
            for (key, value) in all.filter(|(_, value)| value.is_number() || value.is_boolean()) {
                metrics
                    .entry(format!("{prefix}{key}"))
                    .or_default()
                    .insert(label.clone(), value);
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
        let _ = writeln!(
            out,
            "# HELP {name} {key} of dedupfs stats\n# TYPE {name} {kind}"
        );
        for (store, value) in samples {
            let value = value
                .as_bool()
                .map_or(value.to_string(), |it| u8::from(it).to_string());
            let _ = writeln!(out, "{name}{{store=\"{store}\"}} {value}");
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
