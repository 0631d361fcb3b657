//! What the commands about snapshots share: the names that they take, and their measure.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use anyhow::Result;
use clap::builder::{OsStringValueParser, TypedValueParser};

use super::context::Context;
use super::target::Target;
use crate::base::text::parse_printable;
use crate::control::request::{ListSnapshots, UsageOfSnapshots};
use crate::fs::snapshot::{check_name, resolve_name};
use crate::fs::{Refusal, Usage};

/// A name that a snapshot can have.
#[derive(Clone)]
pub struct Name(pub Vec<u8>);

/// A shell completes a snapshot's directory with a slash at its end.
fn parser(check: fn(&[u8]) -> Result<(), Refusal>) -> impl TypedValueParser<Value = Name> {
    OsStringValueParser::new().try_map(move |name: OsString| {
        let mut name = name.into_vec();
        name.pop_if(|last| *last == b'/');
        check(&name).map(|()| Name(name))
    })
}

/// For a snapshot that is to be made.
pub fn new_name_parser() -> impl TypedValueParser<Value = Name> {
    parser(check_name)
}

/// For a snapshot that exists. As it is printed, its name may be longer than a name can be.
pub fn name_parser() -> impl TypedValueParser<Value = Name> {
    parser(|typed| match parse_printable(typed) {
        Some(name) if check_name(&name).is_ok() => Ok(()),
        _ => check_name(typed),
    })
}

impl Name {
    /// The name that was meant, which may have been typed as it is printed.
    pub fn resolve(self, context: &Context, target: &Target) -> Result<Vec<u8>> {
        if !self.0.contains(&b'\\') {
            return Ok(self.0);
        }
        let catalog = context.ask(target, ListSnapshots {})?;
        Ok(resolve_name(&catalog.snapshots, &self.0))
    }
}

/// What the snapshots with these numbers would free together. It only adds to a command's result,
/// so a failure is a warning.
pub fn usage_together(context: &Context, target: &Target, numbers: BTreeSet<u64>) -> Option<Usage> {
    let warn =
        |error: &_| tracing::warn!("cannot tell what the snapshots would free together: {error}");
    context
        .ask(target, UsageOfSnapshots { numbers })
        .inspect_err(warn)
        .ok()
}
