//! What the store promises when the power, the disk, the process or the user goes wrong.
//! `docs/reliability.md` lists the promises.

mod support;

mod faults {
    mod bad_disk;
    mod bad_sectors;
    mod calling;
    mod contained;
    mod costs;
    mod crowd;
    mod failing_calls;
    mod full_disk;
    mod healing;
    mod kills;
    mod metadata_backup;
    mod older_metadata;
    mod other_users;
    mod parsers;
    mod power;
    mod properties;
    mod rebuilding;
    mod receiving;
    mod repair;
    mod restoring;
    mod rot;
    mod settings;
    mod simulated;
    mod small_disk;
    mod stalls;
    mod transfer_cost;
    mod two_damages;
    mod wrong_clock;
}
