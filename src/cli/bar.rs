//! The progress bar, on standard error.

use std::collections::VecDeque;
use std::fmt::Write;
use std::sync::Arc;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressState, ProgressStyle};
use parking_lot::Mutex;

use crate::base::progress::{Progress, Stopped};
use crate::base::text;

/// The rate is the mean over this time, which spans the pauses between whole packs.
const WINDOW: Duration = Duration::from_secs(20);
const REDRAW: Duration = Duration::from_millis(200);

/// A progress bar. It shows only on a terminal, and leaves nothing behind.
pub struct Bar {
    bar: ProgressBar,
    /// How a stage with a known total is shown.
    style: ProgressStyle,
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

fn style(template: &str) -> ProgressStyle {
    ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar())
}

impl Bar {
    pub fn new(is_hidden: bool) -> Bar {
        let bar = if is_hidden {
            ProgressBar::hidden()
        } else {
            ProgressBar::new(0)
        };
        Bar {
            bar: bar.with_style(style("")),
            style: style("{msg} {wide_bar} {percent}%, {eta} left"),
        }
    }

    /// Also shows the bytes of a transfer, and their rate. It asks `bytes` each time that it is drawn.
    pub fn with_traffic(mut self, bytes: impl Fn() -> u64 + Clone + Send + Sync + 'static) -> Bar {
        let samples = Arc::new(Mutex::new(Samples::starting(Instant::now(), bytes())));
        let traffic = move |_: &ProgressState, out: &mut dyn Write| {
            let text = samples.lock().describe(Instant::now(), bytes());
            let _ = out.write_str(&text);
        };
        self.style = style("{msg} {wide_bar} {percent}%, {traffic}, {eta} left")
            .with_key("traffic", traffic);
        self
    }

    /// Hides the bar while something else is printed.
    pub fn beside(&self, print: impl FnOnce()) {
        self.bar.suspend(print);
    }

    pub fn is_hidden(&self) -> bool {
        self.bar.is_hidden()
    }

    /// Does work that counts for itself. `state` gives the words to show, the bytes that are done, and
    /// how many there will be, or zero.
    pub fn watching<T>(
        &self,
        state: impl Fn() -> (String, u64, u64) + Sync,
        work: impl FnOnce() -> T,
    ) -> T {
        if self.is_hidden() {
            return work();
        }
        let (working, has_ended) = crossbeam::channel::bounded::<()>(0);
        let draw = || {
            let mut has_total = false;
            self.begin("", 0);
            while has_ended
                .recv_timeout(REDRAW)
                .is_err_and(|error| error.is_timeout())
            {
                let (words, done, total) = state();
                if total > 0 && !std::mem::replace(&mut has_total, true) {
                    self.bar.set_style(self.style.clone());
                }
                self.bar.set_message(words);
                self.set_share(done, total.max(done));
            }
        };
        std::thread::scope(|scope| {
            scope.spawn(draw);
            let _working = working;
            work()
        })
    }

    /// For a stage whose total changes as it goes.
    pub fn set_share(&self, done: u64, total: u64) {
        self.bar.update(|state| {
            state.set_len(total);
            state.set_pos(done);
        });
    }
}

impl Progress for Bar {
    fn begin(&self, stage: &str, total: u64) {
        self.bar.reset();
        self.bar.set_length(total);
        self.bar.set_message(stage.to_owned());
        self.bar.set_style(match total {
            0 => style("{msg} {spinner}"),
            _ => self.style.clone(),
        });
        if !self.bar.is_hidden() {
            self.bar.enable_steady_tick(REDRAW);
        }
    }

    fn advance(&self, done: u64) -> Result<(), Stopped> {
        if done > 0 {
            self.bar.inc(done);
        }
        Ok(())
    }
}

impl Drop for Bar {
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
