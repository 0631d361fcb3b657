//! Where a command gets its passwords: from a file, a command or the terminal, and only once a store
//! turns out to need one.

use std::env;
use std::ffi::OsString;
use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Arc;

use anyhow::{Result, anyhow, ensure};
use nix::sys::signal::{SigSet, SigmaskHow};
use parking_lot::Mutex;
use zeroize::Zeroizing;

use super::error::{about, unusable, wrong_call};
use crate::base::text::{self, printable};
use crate::crypto::{Cipher, Cost, Password, PasswordKey};
use crate::disk::LocalDisk;
use crate::store::{self, Keys};
use crate::volume::keyring::Keyring;

const LONGEST: usize = 64 << 10;

/// The flags that every command takes for an encrypted store.
#[derive(clap::Args)]
#[command(next_help_heading = "An encrypted store")]
pub struct PasswordFlags {
    /// Read the password from this file [variable: DEDUPFS_PASSWORD_FILE]
    #[arg(long, global = true, value_name = "FILE")]
    password_file: Option<PathBuf>,
    /// Take the password from this shell command's output [variable: DEDUPFS_PASSWORD_COMMAND]
    #[arg(long, global = true, value_name = "COMMAND")]
    password_command: Option<OsString>,
}

/// The passwords of one command.
pub struct Passwords {
    source: Option<Source>,
    /// Those that have been read, since a file or a command may give its password only once.
    known: Mutex<Known>,
}

/// Where a flag or a variable says that the password is.
enum Source {
    File(PathBuf),
    Command(OsString),
}

#[derive(Default)]
struct Known {
    /// The first is the one for a new store.
    passwords: Vec<Password>,
    has_read_the_source: bool,
}

impl Source {
    fn in_variables() -> Option<Source> {
        let variable = |name| env::var_os(name).filter(|value| !value.is_empty());
        let file = variable("DEDUPFS_PASSWORD_FILE").map(|file| Source::File(file.into()));
        file.or(variable("DEDUPFS_PASSWORD_COMMAND").map(Source::Command))
    }
}

impl Passwords {
    /// Reads no password yet.
    pub fn new(flags: PasswordFlags) -> Result<Passwords> {
        let by_flag = match (flags.password_file, flags.password_command) {
            (Some(_), Some(_)) => {
                return Err(wrong_call(
                    "give either --password-file or --password-command, not both",
                ));
            }
            (file, command) => file.map(Source::File).or(command.map(Source::Command)),
        };
        Ok(Passwords {
            source: by_flag.or_else(Source::in_variables),
            known: Mutex::default(),
        })
    }

    /// Whether a flag or a variable gives a password, which shows that the user takes a store to be
    /// encrypted.
    pub fn is_given(&self) -> bool {
        self.source.is_some()
    }

    /// Gives the directory its key, if it holds an encrypted store.
    pub fn unlock(&self, store: &Path, disk: &LocalDisk) -> Result<()> {
        if let Some(keyring) = Keyring::of(store, disk) {
            disk.set_cipher(self.try_each(store, |password| keyring.unlock(password))?);
        }
        Ok(())
    }

    /// The master keys that the user's password unwraps.
    pub fn cipher(&self, store: &Path, keys: &Keys) -> Result<Arc<Cipher>> {
        self.try_each(store, |password| keys.unlock(password).map(Arc::new))
    }

    /// The key for a new store that `encrypts`. Its password is the command's, if that has one.
    pub fn for_new_store(&self, store: &Path, encrypts: bool) -> Result<Option<PasswordKey>> {
        if !encrypts {
            return Ok(None);
        }
        let mut known = self.known.lock();
        self.read_the_source(&mut known)?;
        if known.passwords.is_empty() {
            let advice = "a new encrypted store needs a password; give one with --password-file or --password-command";
            known.passwords.push(prompt_twice(store, advice)?);
        }
        key_of(&known.passwords[0]).map(Some)
    }

    /// For a command on two stores: adds a password to try on both, and for a store that is made.
    pub fn add_second(&self, file: &Path) -> Result<()> {
        self.known.lock().passwords.insert(0, read_file(file)?);
        Ok(())
    }

    /// Wipes the passwords, once no more stores are to be unlocked.
    pub fn forget(&self) {
        self.known.lock().passwords.clear();
    }

    /// What `unlock` gives for the first password that it takes. The terminal is asked last.
    fn try_each<T>(&self, store: &Path, unlock: impl Fn(&Password) -> Option<T>) -> Result<T> {
        let mut known = self.known.lock();
        self.read_the_source(&mut known)?;
        if let Some(unlocked) = known.passwords.iter().find_map(&unlock) {
            return Ok(unlocked);
        }
        let wrong = "the password is wrong; give one of this store's passwords";
        if self.source.is_some() || !can_prompt() {
            return Err(match known.passwords[..] {
                [] => about(store, store::Error::Locked),
                _ => about(store, wrong),
            });
        }
        let typed = prompt(&format!("Password for {}: ", printable(store)))?;
        let unlocked = unlock(&typed).ok_or_else(|| about(store, wrong))?;
        known.passwords.push(typed);
        Ok(unlocked)
    }

    fn read_the_source(&self, known: &mut Known) -> Result<()> {
        if let Some(source) = self.source.as_ref().filter(|_| !known.has_read_the_source) {
            known.passwords.push(match source {
                Source::File(file) => read_file(file)?,
                Source::Command(command) => run(command)?,
            });
            known.has_read_the_source = true;
        }
        Ok(())
    }
}

/// The refusal to make a plain store for someone who has given a password.
pub fn unused() -> anyhow::Error {
    wrong_call(
        "a new store is not encrypted unless that is asked for; add --encrypt, or give no password, by flag or by DEDUPFS_PASSWORD_* variable",
    )
}

/// A further password for a store.
pub fn additional(store: &Path, file: Option<&Path>) -> Result<Password> {
    match file {
        Some(file) => read_file(file),
        None => prompt_twice(
            store,
            "there is no terminal to ask for the new password; give it with --new-password-file",
        ),
    }
}

/// Asks for the password with this id. `None` if there is no terminal.
pub fn ask_for(store: &Path, id: &str) -> Result<Option<Password>> {
    let question = format!("Password {id} of {}, which stays: ", printable(store));
    can_prompt().then(|| prompt(&question)).transpose()
}

pub fn key_of(password: &Password) -> Result<PasswordKey> {
    Ok(PasswordKey::new(password, Cost::DEFAULT).ok_or(store::Error::Bug)?)
}

/// Runs what reads a secret. From then on the process leaves no core dump, and only root can trace
/// it. A mount has blocked the signals that end it, but must not wait here beyond their reach.
fn reading_a_secret<T>(read: impl FnOnce() -> Result<T>) -> Result<T> {
    nix::sys::prctl::set_dumpable(false)?;
    let blocked = SigSet::empty().thread_swap_mask(SigmaskHow::SIG_SETMASK)?;
    let result = read();
    blocked.thread_set_mask()?;
    result
}

/// `None` if there is more than any password has.
fn read_all(from: impl Read) -> io::Result<Option<Zeroizing<Vec<u8>>>> {
    // A buffer that grew would leave a copy behind.
    let mut bytes = Zeroizing::new(Vec::with_capacity(2 * LONGEST));
    from.take(LONGEST as u64 + 1).read_to_end(&mut bytes)?;
    Ok((bytes.len() <= LONGEST).then_some(bytes))
}

fn read_file(path: &Path) -> Result<Password> {
    let bytes = reading_a_secret(|| {
        File::open(path)
            .and_then(read_all)
            .map_err(|error| unusable(path, &error))
    })?;
    let bytes = bytes.ok_or_else(|| {
        about(
            path,
            "it has over 64 KiB, and so is no password; check the path",
        )
    })?;
    Password::new(&bytes).ok_or_else(|| about(path, "it is empty; write the password into it"))
}

/// No message repeats the command, which may hold the password itself.
fn run(command: &OsString) -> Result<Password> {
    let (bytes, status) = reading_a_secret(|| {
        let mut child = Command::new("/bin/sh")
            .arg("-c")
            .arg(command)
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .spawn()?;
        let bytes = child.stdout.take().map(read_all).transpose()?.flatten();
        Ok((bytes, child.wait()?))
    })?;
    let bytes = bytes.ok_or_else(|| {
        anyhow!("the password command prints over 64 KiB; have it print only the password")
    })?;
    ensure!(
        status.success(),
        "the password command has failed ({status}); run it by itself to see why"
    );
    Password::new(&bytes)
        .ok_or_else(|| anyhow!("the password command prints nothing; have it print the password"))
}

/// A script has another input, and must not wait for a person.
fn can_prompt() -> bool {
    io::stdin().is_terminal()
}

fn prompt(question: &str) -> Result<Password> {
    let mut terminal = rpassword::ConfigBuilder::new().output_writer(io::stderr());
    if File::open("/dev/tty").is_err() {
        terminal = terminal.input_file_path("/dev/stdin");
    }
    let typed = reading_a_secret(|| {
        let typed = rpassword::prompt_password_with_config(question, terminal.build());
        typed.map(Zeroizing::new).map_err(|error| {
            anyhow!(
                "no password was read ({}); give it with --password-file",
                text::cause(&error)
            )
        })
    })?;
    // The prompt has put this in place of each byte that is not UTF-8, so many passwords would be one.
    ensure!(
        !typed.contains(char::REPLACEMENT_CHARACTER),
        "the terminal has sent text that is not UTF-8; give the password with --password-file"
    );
    Password::new(typed.as_bytes()).ok_or_else(|| anyhow!("the password is empty; type one"))
}

fn prompt_twice(store: &Path, otherwise: &str) -> Result<Password> {
    if !can_prompt() {
        return Err(about(store, otherwise));
    }
    let password = prompt(&format!("New password for {}: ", printable(store)))?;
    ensure!(
        prompt("The same again: ")? == password,
        "the two passwords differ; try again"
    );
    Ok(password)
}
