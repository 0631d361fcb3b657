//! What a command can ask of a store, each request with the type of its reply.
//!
//! A mount runs a request for the command, and with no mount the command runs it itself. Names and
//! paths are their exact bytes.

use std::collections::BTreeSet;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::base::ChunkId;
use crate::base::progress::Progress;
use crate::check::{self, DataCursor, DataSlice};
use crate::fs::snapshot::diff::DiffPage;
use crate::fs::snapshot::listing::Catalog;
use crate::fs::snapshot::{NewSnapshot, RestoreRequest, Snapshot, series};
use crate::fs::{self, Ino, Result, layout};
use crate::store::job::{Effort, Kind};
use crate::store::{self, PasswordChange, Setting, Settings, StoreConfig};
use crate::volume::{self, Collected, Forecast, HealthReport, Optimized, Volume};

/// Work on a store, and what it gives.
pub trait Request: Clone + Into<AnyRequest> {
    type Reply: Serialize + DeserializeOwned;

    /// Whether the store must be open for writing.
    fn changes_the_store(&self) -> bool;

    fn run(&self, volume: &Volume, progress: &dyn Progress) -> Result<Self::Reply>;

    /// Runs it on a store that has no mount, and is closed afterwards.
    fn run_unmounted(&self, volume: &Volume, progress: &dyn Progress) -> Result<Self::Reply> {
        self.run(volume, progress)
    }
}

/// Makes a struct that implements [`Request`] of each entry, and an enum of them all. `changes` and
/// `run` see the entry's fields by reference.
macro_rules! requests {
    ($(
        $(#[$doc:meta])*
        $name:ident { $($field:ident: $type:ty),* } -> $reply:ty {
            changes: $changes:expr,
            run: |$volume:ident, $progress:pat_param| $run:expr,
            $(unmounted: $unmounted:path,)?
        }
    )*) => {
        $(
            $(#[$doc])*
            #[derive(Clone, Debug, Serialize, Deserialize)]
            pub struct $name { $(pub $field: $type),* }

            impl Request for $name {
                type Reply = $reply;

                #[allow(unused_variables, reason = "few requests need their fields for this")]
                fn changes_the_store(&self) -> bool {
                    let $name { $($field),* } = self;
                    $changes
                }

                #[allow(unused_variables, reason = "a field may only choose how the store is opened")]
                fn run(&self, $volume: &Volume, $progress: &dyn Progress) -> Result<$reply> {
                    let $name { $($field),* } = self;
                    $run
                }

                $(fn run_unmounted(&self, volume: &Volume, progress: &dyn Progress) -> Result<$reply> {
                    $unmounted(self.run(volume, progress)?, volume, progress)
                })?
            }

            impl From<$name> for AnyRequest {
                fn from(request: $name) -> AnyRequest {
                    AnyRequest::$name(request)
                }
            }
        )*

        /// A request on its way to a mount.
        #[derive(Debug, Serialize, Deserialize)]
        pub enum AnyRequest { $($name($name)),* }

        impl AnyRequest {
            /// Runs it, and gives its reply as a line.
            pub(super) fn run(&self, volume: &Volume, progress: &dyn Progress) -> Result<String> {
                let encoded = match self {
                    $(AnyRequest::$name(it) => serde_json::to_string(&it.run(volume, progress)?)),*
                };
                Ok(encoded.map_err(|_| store::Error::Bug)? + "\n")
            }
        }
    };
}

requests! {
    /// Gives the store's figures. Only those of a mount name a device and an index.
    Stats {} -> volume::Stats {
        changes: false,
        run: |volume, _| volume.stats(),
        unmounted: without_device,
    }
    /// Says whether the store needs attention.
    Health { acknowledge: bool } -> HealthReport {
        changes: *acknowledge,
        run: |volume, _| volume.health(*acknowledge),
    }
    /// Measures a file or a directory.
    Usage { ino: Ino } -> fs::Usage {
        changes: false,
        run: |volume, progress| volume.usage(*ino, progress),
    }
    /// Gives a part of a file's extent map, from an offset on.
    Layout { ino: Ino, from: u64 } -> layout::Layout {
        changes: false,
        run: |volume, _| volume.files().layout(*ino, *from),
    }
    /// Gives dead space back. `all` includes the packs that are hardly worth rewriting.
    Collect { all: bool } -> Collected {
        changes: true,
        run: |volume, progress| volume.collect(effort_of_gc(*all), progress),
    }
    /// Says what [`Collect`] would do. It gives `None` if it has deletions to count, and `may_count` forbids that.
    ForecastCollection { all: bool, may_count: bool } -> Option<Forecast> {
        changes: *may_count,
        run: |volume, progress| volume.forecast(effort_of_gc(*all), progress),
    }
    /// Stores the data smaller.
    Optimize { level: Option<i32>, max_duration: Option<Duration> } -> Optimized {
        changes: true,
        run: |volume, progress| volume.optimize(*level, *max_duration, progress),
    }
    /// Changes some settings, which may be none, and gives all.
    Configure { changes: Vec<Setting> } -> Configured {
        changes: !changes.is_empty(),
        run: |volume, _| volume.configure(changes).map(Configured::from),
    }
    /// Makes these changes to the passwords, one after the other.
    ChangePasswords { steps: Vec<PasswordChange> } -> () {
        changes: true,
        run: |volume, _| Ok(steps.iter().try_for_each(|it| volume.store().change_passwords(it))?),
    }
    /// Reads and verifies a slice of the data.
    CheckData { from: DataCursor, most_bytes: Option<u64> } -> DataSlice {
        changes: false,
        run: |volume, _| Ok(check::data_slice(volume.store(), from.clone(), *most_bytes)?),
    }
    /// Checks the store's structure, and reads again the chunks that [`CheckData`] could not.
    Check { suspects: Vec<ChunkId> } -> check::Report {
        changes: false,
        run: |volume, progress| check::check(volume.store(), suspects, progress),
    }
    /// Gives the snapshots of these series, or with none all, and their holds.
    ListSnapshots { series: Vec<Vec<u8>> } -> Catalog {
        changes: false,
        run: |volume, _| {
            let rows = &volume.store().rows();
            Catalog::of(rows, series::chosen(rows, series)?)
        },
    }
    /// Gives the name of a snapshot that was typed as it is printed, or as `SERIES@latest`.
    ResolveName { typed: Vec<u8> } -> Vec<u8> {
        changes: false,
        run: |volume, _| Ok(series::resolve_name(volume.store(), typed)?),
    }
    /// Takes a snapshot of the live tree.
    CreateSnapshot { new: NewSnapshot } -> Snapshot {
        changes: true,
        run: |volume, progress| volume.snapshots().create_as(new, progress),
    }
    /// Deletes all of these snapshots, or none.
    DeleteSnapshots { names: Vec<Vec<u8>> } -> () {
        changes: true,
        run: |volume, _| volume.snapshots().delete(names),
        unmounted: reclaim,
    }
    /// Holds or releases all of these snapshots, or none.
    HoldSnapshots { names: Vec<Vec<u8>>, is_held: bool } -> () {
        changes: true,
        run: |volume, _| volume.snapshots().set_held(names, *is_held),
    }
    /// Restores a snapshot, or a part of one. It gives the snapshot of the state before.
    Restore { request: RestoreRequest } -> Snapshot {
        changes: true,
        run: |volume, progress| volume.snapshots().restore(request, progress),
    }
    /// Gives a page of the paths that differ between two snapshots, or with no `new` one since the
    /// `old`. `after` is the last path of the page before.
    Diff { old: Vec<u8>, new: Option<Vec<u8>>, after: Option<String> } -> DiffPage {
        changes: false,
        run: |volume, progress| volume.snapshots().diff(old, new.as_deref(), after.as_deref(), progress),
    }
    /// Measures the snapshots with these numbers together.
    UsageOfSnapshots { numbers: BTreeSet<u64> } -> fs::Usage {
        changes: false,
        run: |volume, progress| {
            volume.catch_up(Kind::SWEEPING);
            fs::usage_of_snapshots(volume.store(), |number| numbers.contains(&number), progress)
        },
    }
}

fn effort_of_gc(all: bool) -> Effort {
    match all {
        true => Effort::Exhaustive,
        false => Effort::Thorough,
    }
}

fn without_device(mut stats: volume::Stats, _: &Volume, _: &dyn Progress) -> Result<volume::Stats> {
    (stats.device, stats.index) = (None, None);
    Ok(stats)
}

/// Gives the space of deleted snapshots back, since no mount will come to do that.
fn reclaim((): (), volume: &Volume, progress: &dyn Progress) -> Result<()> {
    volume.reclaim(progress)
}

/// A store's settings. The keys are those of `dedupfs config --json`.
#[derive(Serialize, Deserialize)]
pub struct Configured {
    #[serde(flatten)]
    pub settings: Settings,
    pub parity: u8,
    pub max_size: Option<u64>,
    /// In seconds, or `None` for never.
    pub scrub_every: Option<u64>,
}

impl From<StoreConfig> for Configured {
    fn from(config: StoreConfig) -> Configured {
        Configured {
            settings: config.settings,
            parity: config.parity(),
            max_size: config.upkeep.max_size,
            scrub_every: config.scrub_period().map(|period| period.as_secs()),
        }
    }
}
