//! `backup` and `extract`, and the commands that read a snapshot with no mount.

mod support;

mod backup {
    mod browsing;
    mod changes;
    mod extracting;
    mod failing;
    mod model;
    mod script;
    mod series;
    mod server;
    mod sources;
}
