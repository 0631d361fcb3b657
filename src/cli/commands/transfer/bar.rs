//! The progress bar of a transfer, with its bytes, its rate and the time that is left.

use std::collections::VecDeque;
use std::fmt::Write;
use std::sync::Arc;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressState, ProgressStyle};
use parking_lot::Mutex;

use crate::base::progress::{Progress, Stopped};
use crate::base::text;
use crate::cli::output;

const TEMPLATE: &str = "{msg} {wide_bar} {percent}%, {traffic}, {eta} left";
/// The rate is the mean over this time, which spans the pauses between whole packs.
const WINDOW: Duration = Duration::from_secs(20);

/// It shows only on a terminal, and leaves nothing behind.
pub struct TransferBar {
    bar: ProgressBar,
}

/// Recent counts of the bytes, the oldest first.
struct Samples(VecDeque<(Instant, u64)>);

impl Samples {
    fn starting(now: Instant, bytes: u64) -> Samples {
        Samples(VecDeque::from([(now, bytes)]))
    }

    /// Takes a sample, and words it with the rate.
    fn describe(&mut self, now: Instant, bytes: u64) -> String {
        while self.0.get(1).is_some_and(|&(time, _)| now - time >= WINDOW) {
            self.0.pop_front();
        }
        let (since, before) = self.0[0];
        self.0.push_back((now, bytes));
        let seconds = (now - since).as_secs_f64().max(0.1);
        let rate = bytes.saturating_sub(before) as f64 / seconds;
        format!("{}, {}/s", text::size(bytes), text::size(rate as u64))
    }
}

impl TransferBar {
    /// It asks `bytes` how many have passed, each time that it is drawn.
    pub fn new(bytes: impl Fn() -> u64 + Clone + Send + Sync + 'static) -> TransferBar {
        let bar = if output::is_quiet() {
            ProgressBar::hidden()
        } else {
            ProgressBar::new(0)
        };
        let samples = Arc::new(Mutex::new(Samples::starting(Instant::now(), bytes())));
        let traffic = move |_: &ProgressState, out: &mut dyn Write| {
            let text = samples.lock().describe(Instant::now(), bytes());
            let _ = out.write_str(&text);
        };
        if let Ok(style) = ProgressStyle::with_template(TEMPLATE) {
            bar.set_style(style.with_key("traffic", traffic));
        }
        TransferBar { bar }
    }

    /// For a stage whose total changes as it goes.
    pub fn set_share(&self, done: u64, total: u64) {
        self.bar.update(|state| {
            state.set_len(total);
            state.set_pos(done);
        });
    }
}

impl Progress for TransferBar {
    fn begin(&self, stage: &str, total: u64) {
        self.bar.set_message(stage.to_owned());
        self.bar.set_length(total);
        self.bar.reset();
        if !self.bar.is_hidden() {
            self.bar.enable_steady_tick(Duration::from_millis(200));
        }
    }

    fn advance(&self, done: u64) -> Result<(), Stopped> {
        self.bar.inc(done);
        Ok(())
    }
}

impl Drop for TransferBar {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rate_is_that_of_the_recent_past() {
        let start = Instant::now();
        let mut samples = Samples::starting(start, 0);
        let mut at =
            |seconds, mib: u64| samples.describe(start + Duration::from_secs(seconds), mib << 20);
        let words = |mib: u64, rate: u64| {
            format!("{}, {}/s", text::size(mib << 20), text::size(rate << 20))
        };
        assert_eq!(at(10, 100), words(100, 10));
        assert_eq!(at(30, 120), words(120, 1));
        assert_eq!(at(60, 120), words(120, 0));
    }
}
