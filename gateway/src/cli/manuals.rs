//! `portgate manuals`: man pages and shell completions, made from the command line's own definition.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::CommandFactory;
use clap_complete::{Generator, Shell};

use super::Cli;

/// Where each shell looks, under a `share` folder.
const COMPLETIONS: [(Shell, &str, &str); 3] = [
    (Shell::Bash, "bash-completion/completions", "portgate"),
    (Shell::Zsh, "zsh/vendor-completions", "_portgate"),
    (Shell::Fish, "fish/vendor_completions.d", "portgate.fish"),
];

#[derive(clap::Args)]
pub struct Args {
    /// The folder to write under, such as /usr/local/share
    share: PathBuf,
}

pub fn run(args: &Args) -> Result<()> {
    write(&args.share).with_context(|| format!("cannot write under {}", args.share.display()))
}

fn write(share: &Path) -> std::io::Result<()> {
    let folder = |name| fs::create_dir_all(share.join(name)).map(|()| share.join(name));
    clap_mangen::generate_to(Cli::command(), folder("man/man1")?)?;
    let mut command = Cli::command().bin_name("portgate");
    command.build();
    for (shell, place, name) in COMPLETIONS {
        shell.try_generate(&command, &mut fs::File::create(folder(place)?.join(name))?)?;
    }
    Ok(())
}
