//! Writes the man pages and the shell completions under a package's `usr/share`, from the same
//! definitions as `--help`.

use std::path::PathBuf;
use std::{env, fs};

use anyhow::{Context, Result};
use clap::CommandFactory;
use clap_complete::Shell;
use dedupfs::cli::CommandLine;

fn main() -> Result<()> {
    let share = PathBuf::from(
        env::args_os()
            .nth(1)
            .context("name the directory to write into")?,
    );
    let directory = |name: &str| fs::create_dir_all(share.join(name)).map(|()| share.join(name));
    clap_mangen::generate_to(CommandLine::command(), directory("man/man1")?)?;
    for (shell, place, name) in [
        (Shell::Bash, "bash-completion/completions", "dedupfs"),
        (Shell::Zsh, "zsh/vendor-completions", "_dedupfs"),
        (Shell::Fish, "fish/vendor_completions.d", "dedupfs.fish"),
    ] {
        let mut file = fs::File::create(directory(place)?.join(name))?;
        clap_complete::generate(shell, &mut CommandLine::command(), "dedupfs", &mut file);
    }
    Ok(())
}
