//! How a bucket is reached: its server, its region and the source of its keys.
//!
//! Each setting comes from its `AWS_*` variable, else from what the directory remembers, else from
//! the profile in the shared AWS files.

mod adapters;
mod builder;
mod credentials;
mod files;
mod issuer;
mod motion;
mod process;
mod profile;
mod resolve;
mod settings;
#[cfg(test)]
mod tests;
mod upload_limit;
mod variables;

pub(super) use builder::{build, http_client};
pub(super) use credentials::Credentials;
pub(super) use motion::Motion;
pub(super) use resolve::Resolved;
pub use settings::Connection;
pub(super) use upload_limit::UploadLimit;
pub(super) use variables::Variables;
