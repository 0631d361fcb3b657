//! Snapshots, and their way from one store to another.

mod support;

mod snapshots {
    mod accounting;
    mod pruning;
    mod pushing;
    mod restoring;
    mod sample;
    mod ssh;
    mod taking;
    mod wrong_place;
}
