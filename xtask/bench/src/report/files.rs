//! Writes a page and a plot for each measure, and the table of goals in docs/reference/performance.md.

use std::fs;
use std::os::unix::fs::{MetadataExt, chown};
use std::path::Path;

use anyhow::{Context, Result};
use clap::ValueEnum;

use super::{GOAL_HEADINGS, Report, Section, plot};
use crate::options::Measure;

const BEGIN: &str = "<!-- `cargo xtask bench --docs` writes from here -->\n";
const END: &str = "<!-- to here -->\n";

impl Report {
    /// Replaces the figures of the measures that have run, and keeps the others'.
    pub fn write_docs(&self, docs: &Path) -> Result<()> {
        self.write_pages(&docs.join("figures"))?;
        let path = docs.join("performance.md");
        let page = fs::read_to_string(&path).with_context(|| format!("cannot read {}", path.display()))?;
        write(&path, &self.with_goals(&page).with_context(|| format!("{} lacks {BEGIN}", path.display()))?)
    }

    pub(super) fn write_pages(&self, folder: &Path) -> Result<()> {
        create_folder(&std::path::absolute(folder)?)?;
        for Section { name, findings, .. } in &self.measures {
            let head = format!("# `portgate-bench --only {name}`\n\n{}", self.conditions());
            let mut picture = String::new();
            if let Some(svg) = plot::file(&findings.tables) {
                write(&folder.join(format!("{name}.svg")), &svg)?;
                picture = format!("![The tables below, plotted]({name}.svg)\n\n");
            }
            write(&folder.join(format!("{name}.md")), &format!("{head}\n\n{picture}{findings}"))?;
        }
        Ok(())
    }

    /// Names the pages in `folder` that this run has not replaced. They are the user's to delete.
    pub(super) fn earlier_pages(&self, folder: &Path) -> Option<String> {
        let names = Measure::value_variants().iter().map(Measure::to_string);
        let earlier = Vec::from_iter(names.filter(|name| {
            self.measures.iter().all(|section| section.name != *name)
                && folder.join(format!("{name}.md")).exists()
        }));
        let (folder, names) = (folder.display(), earlier.join(", "));
        (!earlier.is_empty()).then(|| format!("{folder} still has an earlier run's pages for {names}"))
    }

    fn with_goals(&self, page: &str) -> Option<String> {
        let (before, rest) = page.split_once(BEGIN)?;
        let (old, after) = rest.split_once(END)?;
        let mut lines = vec![row(&GOAL_HEADINGS.map(String::from)), "|---|---|--:|--:|---|".into()];
        for name in Measure::value_variants().iter().map(Measure::to_string) {
            let link = format!("[{name}](figures/{name}.md)");
            match self.measures.iter().find(|section| section.name == name).map(|it| &it.findings) {
                Some(findings) if findings.goals.is_empty() => {
                    lines.push(format!(
                        "| {link} | {} | | | |",
                        findings.tables.first().map_or("", |table| &table.title)
                    ));
                }
                Some(findings) => lines.extend(findings.goals.iter().map(|goal| row(&goal.cells(&link)))),
                None => lines.extend(old.lines().filter(|line| line.contains(&link)).map(String::from)),
            }
        }
        Some(format!("{before}{BEGIN}\n{}\n\n{END}{after}", lines.join("\n")))
    }
}

fn row(cells: &[String]) -> String {
    format!("| {} |", cells.join(" | "))
}

fn create_folder(folder: &Path) -> Result<()> {
    if let Some(parent) = folder.parent().filter(|_| !folder.exists()) {
        create_folder(parent)?;
        fs::create_dir(folder).with_context(|| format!("cannot create {}", folder.display()))?;
        disown(folder)?;
    }
    Ok(())
}

pub fn write(path: &Path, contents: &str) -> Result<()> {
    let is_new = path.symlink_metadata().is_err();
    fs::write(path, contents).with_context(|| format!("cannot write {}", path.display()))?;
    if is_new { disown(path) } else { Ok(()) }
}

/// The rig runs as root, and its files belong to whoever owns their folder.
fn disown(path: &Path) -> Result<()> {
    let folder = std::path::absolute(path)?.with_file_name("").metadata()?;
    // A file system without owners refuses, and the file is none the worse.
    let _ = chown(path, Some(folder.uid()), Some(folder.gid()));
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::report::tests::options;
    use crate::report::{Bound, Findings};

    fn rewritten(page: &str, measure: Measure, measured: f64) -> String {
        let (mut report, mut findings) = (Report::new(&options(&[])).unwrap(), Findings::default());
        findings.goal("speed", measured, Bound::AtLeast(4.0));
        report.run(measure, || Ok(findings));
        report.with_goals(page).unwrap()
    }

    #[test]
    fn a_run_replaces_its_own_goals_and_keeps_the_rest_of_the_page() {
        let page = rewritten(&format!("before\n{BEGIN}old\n{END}after\n"), Measure::Aftr, 5.0);
        let page = rewritten(&rewritten(&page, Measure::Nat44, 6.0), Measure::Nat44, 3.0);
        let rows = "| [nat44](figures/nat44.md) | speed | 3.00 | 4 or more | no |\n\
                    | [aftr](figures/aftr.md) | speed | 5.00 | 4 or more | yes |";
        assert!(
            page.starts_with("before\n") && page.ends_with(&format!("---|\n{rows}\n\n{END}after\n")),
            "{page}"
        );
    }
}
