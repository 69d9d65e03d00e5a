//! `cargo xtask bench`: builds portgate and the rig, and runs the rig as root.

/// The rig's own options, so that a mistake in them is refused before the builds.
#[path = "../bench/src/options.rs"]
mod options;

use std::ffi::OsString;
use std::fs;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::guest::{self, RESULTS};
use crate::{ebpf, program, system, test};

const PACKAGES: &[&str] = &["bpftool", "conntrack", "ethtool", "iproute2", "nftables"];
/// The peers that are daemons. To install one would start it as a service of the machine.
const UNPACKED: &[&str] = &["miniupnpd-nftables", "tayga"];

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true)]
pub struct Args {
    #[command(flatten)]
    options: options::Options,
    /// Measure nothing; run clippy on the benchmark's XDP programs
    #[arg(long, exclusive = true)]
    lint: bool,
}

pub fn run(args: Args) -> Result<()> {
    if args.lint {
        return ebpf::lint_rig();
    }
    if args.options.command.is_some() {
        // `compare` only reads files, so it needs neither root nor an optimised build.
        return Err(Command::new(program::build("portgate-bench", "dev")?).args(own_words()).exec().into());
    }
    system::install_packages(PACKAGES)?;
    UNPACKED.iter().try_for_each(|package| test::unpack(package))?;
    let profile = if args.options.dev { "dev" } else { "release" };
    let portgate = program::build("portgate", profile)?;
    let bench = program::build("portgate-bench", profile)?;
    if let Some(series) = &args.options.kernel {
        return run_in_guest(series, &args.options, [&bench, &portgate]);
    }
    let mut rig = system::as_root("env");
    // The unpacked peers are in the user's cache, not in root's.
    rig.arg(format!("XDG_CACHE_HOME={}", system::cache_dir()?.with_file_name("").display()));
    rig.arg(bench);
    rig.arg("--portgate").arg(portgate);
    rig.arg("--docs-dir").arg(docs_dir());
    // The rig's exit status is the task's.
    Err(rig.args(own_words()).exec()).context("cannot start the rig")
}

fn own_words() -> impl Iterator<Item = OsString> {
    std::env::args_os().skip_while(|word| word != "bench").skip(1)
}

fn docs_dir() -> PathBuf {
    system::workspace_root().join("docs/reference")
}

/// The guest can write to one folder alone. Its pages go beside this machine's in the manual, and replace none.
fn run_in_guest(series: &str, options: &options::Options, [bench, portgate]: [&Path; 2]) -> Result<()> {
    let (results, quoted) = (tempfile::tempdir()?, |path: &Path| guest::quoted(path.display()));
    let words = String::from_iter(own_words().map(|word| format!(" {}", guest::quoted(word.display()))));
    let (bench, portgate, here) = (quoted(bench), quoted(portgate), quoted(&std::env::current_dir()?));
    let command = format!("env -C {here} {bench} --portgate {portgate} --docs-dir {RESULTS}{words}");
    // The guest cannot tell whether these can be written, and its run takes long.
    let cannot_write = |path: &Path| format!("cannot write {}", path.display());
    for folder in options.out.iter() {
        fs::create_dir_all(folder)
            .and_then(|()| tempfile::tempfile_in(folder))
            .context(cannot_write(folder))?;
    }
    for file in options.html.iter() {
        fs::File::options().create(true).append(true).open(file).context(cannot_write(file))?;
    }
    // A run in which one contender has failed still has the others' figures.
    let outcome = guest::run(series, &command, results.path());
    let page = results.path().join("report.html");
    if !page.exists() {
        return outcome;
    }
    for file in options.html.iter() {
        fs::write(file, fs::read(&page)?).context(cannot_write(file))?;
    }
    let is_page = |path: PathBuf| path.extension().is_some_and(|it| it == "md" || it == "svg");
    let docs = options.docs.then(|| docs_dir().join("figures/emulated"));
    for (folder, is_docs) in options.out.iter().map(|it| (it, false)).chain(docs.iter().map(|it| (it, true)))
    {
        fs::create_dir_all(folder)?;
        for entry in fs::read_dir(results.path())?.flatten().filter(|it| !is_docs || is_page(it.path())) {
            fs::copy(entry.path(), folder.join(entry.file_name()))?;
        }
    }
    outcome
}
