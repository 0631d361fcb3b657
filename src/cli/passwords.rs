//! Where a command gets its passwords: from a file, a command or the terminal, and only once a store
//! turns out to need one.

use std::env;
use std::ffi::OsString;
use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::{Arc, OnceLock};

use anyhow::{Result, anyhow, ensure};
use nix::sys::signal::{SigSet, SigmaskHow};
use parking_lot::Mutex;
use zeroize::Zeroizing;

use super::error::{WrongCall, about, unusable};
use crate::base::text::{self, printable};
use crate::crypto::{Cipher, Cost, KeySlot, Password, PasswordKey};
use crate::disk::{Disk, LocalDisk};
use crate::s3::{self, BucketOptions};
use crate::store::{self, Keys, StoreConfig, config};

const LONGEST: usize = 64 << 10;

/// The flags that every command takes for an encrypted store.
#[derive(clap::Args, Clone, Default)]
#[command(next_help_heading = "An encrypted store")]
pub struct PasswordFlags {
    /// Read the password from this file [variable: DEDUPFS_PASSWORD_FILE]
    #[arg(long, global = true, value_name = "FILE")]
    password_file: Option<PathBuf>,
    /// Take the password from this shell command's output [variable: DEDUPFS_PASSWORD_COMMAND]
    #[arg(long, global = true, value_name = "COMMAND")]
    password_command: Option<OsString>,
}

static FLAGS: OnceLock<PasswordFlags> = OnceLock::new();
/// Those that have been read, since a file or a command may give its password only once.
static KNOWN: Mutex<Known> = Mutex::new(Known {
    passwords: Vec::new(),
    has_read_the_source: false,
});

struct Known {
    /// The first is the one for a new store.
    passwords: Vec<Password>,
    has_read_the_source: bool,
}

impl PasswordFlags {
    /// Makes them those of this process.
    pub fn install(self) -> Result<()> {
        if self.password_file.is_some() && self.password_command.is_some() {
            return Err(WrongCall(
                "give either --password-file or --password-command, not both".into(),
            )
            .into());
        }
        FLAGS.get_or_init(|| self);
        Ok(())
    }

    fn or_variables(&self) -> PasswordFlags {
        let variable = |name| env::var_os(name).filter(|value| !value.is_empty());
        match self {
            PasswordFlags {
                password_file: None,
                password_command: None,
            } => PasswordFlags {
                password_file: variable("DEDUPFS_PASSWORD_FILE").map(PathBuf::from),
                password_command: variable("DEDUPFS_PASSWORD_COMMAND"),
            },
            flags => flags.clone(),
        }
    }
}

/// Whether a flag gives a password, which shows that the user takes the store to be encrypted.
pub fn is_given_by_flag() -> bool {
    FLAGS
        .get()
        .is_some_and(|flags| flags.password_file.is_some() || flags.password_command.is_some())
}

/// For a store that is not encrypted. Cron would not notice otherwise that it has been swapped.
pub fn warn_if_given_by_variable(store: &Path) {
    let given = PasswordFlags::default().or_variables();
    if given.password_file.is_some() || given.password_command.is_some() {
        tracing::warn!(
            "{} is not encrypted, though the environment gives a password",
            printable(store)
        );
    }
}

/// Gives the directory its key, if it holds an encrypted store.
pub fn unlock(store: &Path, disk: &LocalDisk) -> Result<()> {
    // One of the two may be damaged or another store's, and a repair needs the key too.
    let mut all: Vec<StoreConfig> = match StoreConfig::read(disk) {
        Ok(newest) => vec![newest],
        Err(_) => [config::COPY, config::FILE]
            .iter()
            .flat_map(|name| StoreConfig::read_file(disk, name))
            .collect(),
    };
    all.retain(|config| config.keys.is_some());
    if all.is_empty() {
        return Ok(());
    }
    let try_on = |config: &StoreConfig, password: &Password| {
        config
            .keys?
            .unlock(password)
            .map(|(cipher, _)| Arc::new(cipher))
    };
    let cipher = with_password(store, |password| {
        let unlocked: Vec<_> = all
            .iter()
            .filter_map(|config| Some((try_on(config, password)?, config.salt)))
            .collect();
        let own = unlocked
            .iter()
            .find(|(cipher, salt)| unlocked.len() == 1 || fits(store, cipher, *salt));
        let local = own.or(unlocked.first()).map(|(cipher, _)| cipher.clone());
        // The password may have been added through another directory of the same bucket.
        local.or_else(|| {
            let published = s3::find(&BucketOptions::of(disk).ok()??).ok()??;
            try_on(&published, password).filter(|cipher| all[0].is_signed_by(cipher))
        })
    })?;
    disk.set_cipher(cipher);
    Ok(())
}

fn fits(store: &Path, cipher: &Arc<Cipher>, salt: [u8; 16]) -> bool {
    LocalDisk::peek(store).is_ok_and(|disk| {
        disk.set_cipher(cipher.clone());
        let disk: Arc<dyn Disk> = Arc::new(disk);
        matches!(store::key_fits(&disk, salt), Ok(Some(true)))
    })
}

/// The master key that the user's password unwraps from any of these, and its slot.
pub fn master_key(store: &Path, keys: &[Keys]) -> Result<(Cipher, KeySlot)> {
    with_password(store, |password| {
        let (cipher, slot) = keys.iter().find_map(|keys| keys.unlock(password))?;
        Some((cipher, *slot))
    })
}

/// What `unlock` gives for the user's password.
fn with_password<T>(store: &Path, unlock: impl Fn(&Password) -> Option<T>) -> Result<T> {
    let mut known = KNOWN.lock();
    let has_a_source = known.read_the_source()?;
    if let Some(unlocked) = known.passwords.iter().find_map(&unlock) {
        return Ok(unlocked);
    }
    let wrong = || {
        about(
            store,
            "the password is wrong; give one of this store's passwords",
        )
    };
    if has_a_source || !can_prompt() {
        return Err(if known.passwords.is_empty() {
            about(store, store::Error::Locked)
        } else {
            wrong()
        });
    }
    let typed = prompt(&format!("Password for {}: ", printable(store)))?;
    let unlocked = unlock(&typed).ok_or_else(wrong)?;
    known.passwords.push(typed);
    Ok(unlocked)
}

/// The key for a new store's password. It is the one that the command has been given, if any.
pub fn for_new_store(store: &Path) -> Result<PasswordKey> {
    let mut known = KNOWN.lock();
    known.read_the_source()?;
    if known.passwords.is_empty() {
        let advice = "a new encrypted store needs a password; give one with --password-file or --password-command";
        known.passwords.push(prompt_twice(store, advice)?);
    }
    key_of(&known.passwords[0])
}

/// The key for a further password of a store.
pub fn additional(store: &Path, file: Option<&Path>) -> Result<PasswordKey> {
    key_of(&match file {
        Some(file) => read_file(file)?,
        None => prompt_twice(
            store,
            "there is no terminal to ask for the new password; give it with --new-password-file",
        )?,
    })
}

/// For a command on two stores: a password to try on both, and for a store that is made.
pub fn add_second(file: &Path) -> Result<()> {
    KNOWN.lock().passwords.insert(0, read_file(file)?);
    Ok(())
}

/// Wipes the passwords, once no more stores are to be unlocked.
pub fn forget() {
    KNOWN.lock().passwords.clear();
}

fn key_of(password: &Password) -> Result<PasswordKey> {
    Ok(PasswordKey::new(password, Cost::DEFAULT).ok_or(store::Error::Bug)?)
}

impl Known {
    /// False if neither a flag nor a variable names one.
    fn read_the_source(&mut self) -> Result<bool> {
        let flags = FLAGS.get_or_init(PasswordFlags::default).or_variables();
        let password = match (flags.password_file, flags.password_command) {
            (None, None) => return Ok(false),
            _ if self.has_read_the_source => return Ok(true),
            (Some(file), _) => read_file(&file)?,
            (None, Some(command)) => run(&command)?,
        };
        self.passwords.push(password);
        self.has_read_the_source = true;
        Ok(true)
    }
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
