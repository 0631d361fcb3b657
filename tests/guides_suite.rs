//! The manual: each guide's commands run as they are written, and its links lead somewhere.

mod support;

mod bucket {
    #[allow(dead_code, reason = "the guides only need it running")]
    pub mod server;
}

mod guides {
    mod following;
    mod links;
    mod markdown;
}
