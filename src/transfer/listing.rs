//! Lists a store's snapshots for a command on another machine.
//!
//! The request is one to send a snapshot whose name none can have. So a version that does not know
//! its meaning still refuses it in good order.

use std::io::{Read, Write};

use serde_bytes::ByteBuf;

use super::error::{Error, OUT_OF_TURN, Result};
use super::message::{Message, Role};
use super::wire::Link;
use crate::fs::Fs;
use crate::fs::snapshot::listing::{Catalog, Listed};

const LIST: &str = "/list";

/// The role of an end that is to list its snapshots.
pub fn role() -> Role {
    Role::Send {
        names: vec![ByteBuf::from(LIST)],
    }
}

pub(super) fn is_asked_for(names: &[ByteBuf]) -> bool {
    matches!(names, [only] if only == LIST.as_bytes())
}

pub(super) fn send(fs: &Fs, link: &mut Link<impl Read, impl Write>) -> Result<()> {
    let catalog = Catalog::read(&fs.store.meta.read())?;
    for listed in catalog.describe(Some(fs.store.salt())) {
        link.send(&Message::Listed(listed))?;
    }
    link.send(&Message::Done)
}

/// The answer of an end that was opened in [`role`], the oldest snapshot first.
pub fn receive(link: &mut Link<impl Read, impl Write>) -> Result<Vec<Listed>> {
    let mut all = Vec::new();
    loop {
        match link.receive()? {
            Message::Listed(listed) => all.push(listed),
            Message::Done => return Ok(all),
            Message::Failed(why) if why.contains(&format!("no snapshot named {LIST};")) => {
                let why = "the dedupfs that serves it is too old to list snapshots over ssh; upgrade that, or run `dedupfs snapshot list` there";
                return Err(Error::Refused(why.into()));
            }
            Message::Failed(why) => return Err(Error::refused_by_peer(&why)),
            _ => return Err(OUT_OF_TURN),
        }
    }
}
