//! The text files of a checkout, and the checks on them. Each check returns its faults, one a line.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Component, Path, PathBuf};

use walkdir::WalkDir;

use crate::markdown::{Mention, Page};
use crate::rust;

const INDEX: &str = "docs/README.md";
const CONFORMANCE: &str = "docs/reference/conformance";

/// Folders that git, cargo and the fuzzer fill.
const GENERATED: [&str; 4] = [".git", "target", "corpus", "artifacts"];

/// The samples in these tests name pages that do not exist.
const THIS_FOLDER: &str = "xtask/tests/manual";
/// What a release wrote names the manual of its own time.
const RELEASES: &str = "gateway/tests/releases";

/// Every path here is relative to `root`.
pub struct Checkout {
    root: PathBuf,
    texts: BTreeMap<PathBuf, String>,
    /// README.md and the pages of the manual.
    pages: BTreeMap<PathBuf, Page>,
}

impl Checkout {
    pub fn read(root: &Path) -> Self {
        let texts: BTreeMap<_, _> = WalkDir::new(root)
            .min_depth(1)
            .into_iter()
            .filter_entry(|entry| !GENERATED.iter().any(|name| entry.file_name() == *name))
            .map(Result::unwrap)
            .filter(|entry| entry.file_type().is_file())
            .filter_map(|entry| {
                let text = String::from_utf8(fs::read(entry.path()).unwrap()).ok()?;
                Some((entry.path().strip_prefix(root).unwrap().to_owned(), text))
            })
            .collect();
        let pages = texts
            .iter()
            .filter(|(path, _)| *path == "README.md" || path.starts_with("docs") && has_extension(path, "md"))
            .map(|(path, text)| (path.clone(), Page::parse(text)))
            .collect();
        Self { root: root.to_owned(), texts, pages }
    }

    pub fn broken_links(&self) -> Vec<String> {
        let links =
            self.pages.iter().flat_map(|(path, page)| page.links.iter().map(move |link| (path, link)));
        links
            .filter(|(_, link)| !is_url(&link.text))
            .filter_map(|(path, link)| Some(fault(path, link, self.follow(path, &link.text).err()?)))
            .collect()
    }

    pub fn pages_missing_from_the_index(&self) -> Vec<String> {
        let index = Path::new(INDEX);
        let listed: BTreeSet<_> =
            self.pages[index].links.iter().filter_map(|link| self.follow(index, &link.text).ok()).collect();
        self.pages
            .keys()
            .filter(|path| path.starts_with("docs") && *path != index && !listed.contains(*path))
            .map(|path| format!("{}: not in {INDEX}", path.display()))
            .collect()
    }

    /// Paths into the manual that comments, messages, samples and scripts name.
    pub fn broken_paths(&self) -> Vec<String> {
        let texts = self
            .texts
            .iter()
            .filter(|(path, _)| !path.starts_with(THIS_FOLDER) && !path.starts_with(RELEASES));
        texts
            .flat_map(|(path, text)| paths_into_the_manual(text).map(move |named| (path, named)))
            .filter_map(|(path, named)| {
                // Such a path starts at the root, as a link in README.md does.
                let why = self.follow(Path::new("README.md"), &named.text).err()?;
                Some(fault(path, &named, why))
            })
            .collect()
    }

    pub fn unknown_tests(&self) -> Vec<String> {
        let sources = self.texts.iter().filter(|(path, _)| has_extension(path, "rs"));
        let tests: BTreeSet<_> = sources
            .flat_map(|(path, source)| {
                rust::test_names(source.parse().unwrap_or_else(|error| panic!("{}: {error}", path.display())))
            })
            .collect();
        let cited: Vec<_> = self
            .pages
            .iter()
            .filter(|(path, _)| path.starts_with(CONFORMANCE))
            .flat_map(|(path, page)| page.code_spans.iter().map(move |span| (path, span)))
            .filter(|(_, span)| is_snake_case(&span.text))
            .collect();
        assert!(!cited.is_empty(), "no page in {CONFORMANCE} names a test");
        cited
            .into_iter()
            .filter(|(_, name)| !tests.contains(&name.text))
            .map(|(path, name)| fault(path, name, "no such test"))
            .collect()
    }

    /// The file or folder that `link` on `page` leads to.
    fn follow(&self, page: &Path, link: &str) -> Result<PathBuf, &'static str> {
        let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
        let target = if file.is_empty() { page.to_owned() } else { page.with_file_name("").join(file) };
        let target = normalize(&target).filter(|path| self.root.join(path).exists()).ok_or("no such file")?;
        if anchor.is_empty() || self.pages.get(&target).is_some_and(|page| page.anchors.contains(anchor)) {
            Ok(target)
        } else {
            Err("no such heading")
        }
    }
}

fn fault(path: &Path, mention: &Mention, why: &str) -> String {
    format!("{}:{}: {}: {why}", path.display(), mention.line, mention.text)
}

fn paths_into_the_manual(text: &str) -> impl Iterator<Item = Mention> {
    text.lines().zip(1..).flat_map(|(text, line)| {
        let words = text.split(|letter: char| !letter.is_alphanumeric() && !"/._-#:".contains(letter));
        words.filter(|word| !is_url(word)).filter_map(move |word| {
            let start = if word.starts_with("docs/") { 0 } else { word.find("/docs/")? + 1 };
            Some(Mention { line, text: word[start..].trim_end_matches(['.', ':']).to_owned() })
        })
    })
}

/// Resolves each `..`. Returns `None` for a path that leaves the checkout.
fn normalize(path: &Path) -> Option<PathBuf> {
    let mut normal = PathBuf::new();
    for component in path.components() {
        match component {
            Component::Normal(name) => normal.push(name),
            Component::CurDir => {}
            Component::ParentDir => normal.pop().then_some(())?,
            Component::RootDir | Component::Prefix(_) => return None,
        }
    }
    Some(normal)
}

fn has_extension(path: &Path, extension: &str) -> bool {
    path.extension().is_some_and(|it| it == extension)
}

fn is_url(link: &str) -> bool {
    link.contains("://")
}

/// Tells a test's name from a configuration key, which has a dot, and from a program, which is one word.
fn is_snake_case(text: &str) -> bool {
    text.contains('_') && text.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_'))
}
