//! Snapshots, and their way from one store to another.

mod support;

mod snapshots {
    mod accounting;
    mod deleted_bytes;
    mod diffing;
    mod habits;
    mod holding;
    mod pruning;
    mod pushing;
    mod restoring;
    mod restoring_paths;
    mod sample;
    mod silence;
    mod ssh;
    mod taking;
    mod wrong_place;
}
