//! What a check has found, and what a repair has done.

use serde::{Deserialize, Serialize};

use crate::store::DamageNote;
use crate::store::scrub::Finding;

/// More faults than this are only counted.
const MOST_LISTED: usize = 100;

/// The keys are those of `dedupfs fsck --json`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Report {
    pub clean: bool,
    pub damaged_files: Vec<String>,
    pub problems: Vec<String>,
    pub problem_count: u64,
    pub mended: Vec<String>,
    pub mended_count: u64,
    /// What `health` is to know of it. `None` if the check ended before it could tell.
    #[serde(skip)]
    pub note: Option<DamageNote>,
}

impl Report {
    pub fn add_problem(&mut self, what: String) {
        self.clean = false;
        self.problem_count += 1;
        if self.problems.len() < MOST_LISTED {
            self.problems.push(what);
        }
    }

    pub fn add_mended(&mut self, what: String) {
        self.mended_count += 1;
        if self.mended.len() < MOST_LISTED {
            self.mended.push(what);
        }
    }

    /// Damage that parity covers. Both the pass over the data and the check may meet the same.
    pub fn add_finding(&mut self, finding: Finding) {
        let what = match finding {
            Finding::Pack(pack, _) => pack.to_string(),
            Finding::Parity(pack, _) => format!("the parity of {pack}"),
        };
        let problem = format!("{what} is damaged, and can be rebuilt");
        if finding.is_mended() {
            self.add_mended(format!("{what} was damaged, and is rebuilt"));
        } else if !self.problems.contains(&problem) {
            self.add_problem(problem);
        }
    }

    /// What has been mended, with nothing found yet.
    pub(super) fn for_next_check(self) -> Report {
        Report {
            clean: true,
            mended: self.mended,
            mended_count: self.mended_count,
            ..Report::default()
        }
    }
}
