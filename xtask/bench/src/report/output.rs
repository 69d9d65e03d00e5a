//! Where the results go: the terminal, `--html` and `--out`.

use std::fs::OpenOptions;
use std::io::{ErrorKind, Write};
use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::Report;
use super::files::write;
use crate::options::Options;

/// What `--out` writes beside the pages of the measures.
pub const JSON: &str = "results.json";
const CSV: &str = "results.csv";
const HTML: &str = "report.html";

/// Refuses a destination that cannot be written, before minutes are spent on measuring. It changes no file.
pub fn check_destinations(options: &Options) -> Result<()> {
    // A guest writes elsewhere, and `cargo xtask bench` copies from there.
    if options.kernel.is_some() {
        return Ok(());
    }
    let out = options.out.as_deref().map(std::path::absolute).transpose()?;
    if let Some(folder) = &out {
        let check = || match folder.ancestors().find(|it| it.symlink_metadata().is_ok()) {
            Some(nearest) if nearest != folder => check_folder(nearest),
            _ => check_folder(folder)
                .and([JSON, CSV, HTML].iter().try_for_each(|it| check_file(&folder.join(it)))),
        };
        check().with_context(|| format!("--out: cannot write in {}", folder.display()))?;
    }
    if let Some(file) = &options.html {
        let check = || {
            let absolute = std::path::absolute(file)?;
            let is_made_by_out = |path: &Path| !path.exists() && out.iter().any(|it| it.starts_with(path));
            ensure!(
                !is_made_by_out(&absolute) && !absolute.to_string_lossy().ends_with('/'),
                "it is a folder"
            );
            if absolute.parent().is_some_and(is_made_by_out) { Ok(()) } else { check_file(&absolute) }
        };
        check().with_context(|| format!("--html: cannot write {}", file.display()))?;
    }
    Ok(())
}

fn check_folder(folder: &Path) -> Result<()> {
    ensure!(folder.exists(), "there is no folder {}", folder.display());
    // The error's kind alone, since its text names a temporary file.
    Ok(tempfile::tempfile_in(folder).map(drop).map_err(|error| std::io::Error::from(error.kind()))?)
}

fn check_file(path: &Path) -> Result<()> {
    match OpenOptions::new().write(true).open(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => check_folder(path.parent().unwrap_or(path)),
        opened => Ok(opened.map(drop)?),
    }
}

/// A reader that has had enough, such as `head`, is no error.
pub fn print(text: &str) -> Result<()> {
    let mut stdout = std::io::stdout().lock();
    match stdout.write_all(text.as_bytes()).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error).context("cannot print the results"),
        _ => Ok(()),
    }
}

impl Report {
    /// Prints the results, and writes `--out` and `--html`. A failure of one does not keep the others from it.
    pub fn deliver(&self, options: &Options) -> Result<()> {
        let printed = print(&match options {
            Options { json: true, .. } => self.json()?,
            Options { csv: true, .. } => self.csv()?,
            _ => self.to_string(),
        });
        if options.kernel.is_some() {
            return printed;
        }
        let folder = options.out.iter().try_for_each(|folder| self.write_folder(folder));
        if let Some(earlier) = options.out.as_deref().and_then(|folder| self.earlier_pages(folder)) {
            eprintln!("portgate-bench: {earlier}");
        }
        let page = options.html.iter().try_for_each(|file| write(file, &self.html()));
        all([printed, folder, page])
    }

    pub fn write_folder(&self, folder: &Path) -> Result<()> {
        let pages = self.write_pages(folder);
        let files = [(JSON, self.json()?), (CSV, self.csv()?), (HTML, self.html())];
        all(files.map(|(name, contents)| write(&folder.join(name), &contents)).into_iter().chain([pages]))
    }

    fn json(&self) -> Result<String> {
        Ok(serde_json::to_string_pretty(self)? + "\n")
    }
}

fn all(outcomes: impl IntoIterator<Item = Result<()>>) -> Result<()> {
    let errors: Vec<_> =
        outcomes.into_iter().filter_map(Result::err).map(|error| format!("{error:#}")).collect();
    ensure!(errors.is_empty(), "{}", errors.join("\n"));
    Ok(())
}
