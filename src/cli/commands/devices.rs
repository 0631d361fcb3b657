//! `dedupfs devices`.

use anyhow::{Result, ensure};

use crate::chunk::Device;
use crate::cli::output::Format;
use crate::ingest::survey::{ALGORITHMS, Survey, survey};
use crate::store::Settings;

/// Test and time the vector units and GPUs, and show which one is chosen
#[derive(clap::Args)]
#[command(after_help = "Example:\n  dedupfs devices")]
pub struct Devices {
    #[command(flatten)]
    format: Format,
}

impl Devices {
    pub fn run(self) -> Result<()> {
        let survey = survey(Settings::default())?;
        self.format.print(&survey, as_text(&survey))?;
        let is_sound = survey
            .devices
            .iter()
            .all(|line| line.passed || line.device == Device::Gpu);
        ensure!(
            is_sound,
            "the processor failed a self-test; mount with a --device that passed"
        );
        Ok(())
    }
}

fn as_text(survey: &Survey) -> String {
    let heads: String = ALGORITHMS
        .iter()
        .map(|algorithm| format!("{algorithm:>8}"))
        .collect();
    let mut out = format!("device  self-test{heads}  (GB/s)\n");
    for line in &survey.devices {
        let speeds = ALGORITHMS
            .iter()
            .filter_map(|it| line.bytes_per_second.get(&it.to_string()));
        let speeds: String = speeds
            .map(|&speed| format!("{:>8.2}", speed as f64 / 1e9))
            .collect();
        let verdict = if line.passed { "passed" } else { "failed" };
        let notes: Vec<_> = [&line.name, &line.error]
            .into_iter()
            .flatten()
            .cloned()
            .collect();
        let row = format!(
            "{:<8}{verdict:<9}{speeds}  {}",
            line.device,
            notes.join(": ")
        );
        out = out + row.trim_end() + "\n";
    }
    let Survey { chosen, reason, .. } = survey;
    out + &format!("\nFor the default chunker, --device auto chooses {chosen}: {reason}.\n")
}
