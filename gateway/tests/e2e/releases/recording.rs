//! Records what a release's program does, and holds today's program to the recordings.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::{MetadataExt, chown};
use std::path::{Path, PathBuf};

use serde_json::Value;

use super::list::{program_of, releases};
use crate::support::PORTGATE;

/// `cargo xtask test --record` sets this variable to the release that is to be recorded.
const RECORD: &str = "PORTGATE_RECORD";

/// Things that are true of a program, one a line. A later program may add to them, and may lose none.
#[derive(Default)]
pub struct Facts(BTreeSet<String>);

impl Facts {
    pub fn add(&mut self, fact: impl Into<String>) {
        self.0.insert(fact.into());
    }

    /// Adds the path and the type of each field in `value`, and the very word of a field that holds a keyword.
    pub fn add_json(&mut self, path: &str, value: &Value) {
        const KEYWORDS: &[&str] =
            &["event", "hook", "kind", "outcome", "owner", "protocol", "source", "state"];
        // These objects gain a key with each new kind of event, and which have come is a matter of timing.
        const TALLIES: &[&str] = &["drops", "requests", "refusals", "*"];
        let is_among = |names: &[&str]| path.rsplit('.').next().is_some_and(|name| names.contains(&name));
        let is_word = |text: &str| text.chars().all(|c| c.is_ascii_lowercase() || c == '_');
        let kind = match value {
            Value::Null => "null",
            Value::Bool(_) => "boolean",
            Value::Number(number) if number.is_f64() => "float",
            Value::Number(_) => "integer",
            Value::String(text) if is_among(KEYWORDS) && is_word(text) => &value.to_string(),
            Value::String(_) => "string",
            Value::Array(items) => {
                items.iter().for_each(|item| self.add_json(&format!("{path}[]"), item));
                "array"
            }
            Value::Object(fields) => {
                for (name, field) in fields {
                    self.add_json(&format!("{path}.{}", if is_among(TALLIES) { "*" } else { name }), field);
                }
                "object"
            }
        };
        self.add(format!("{path}: {kind}"));
    }

    fn lacking<'a>(&self, recorded: &'a str) -> Vec<&'a str> {
        recorded.lines().filter(|fact| !self.0.contains(*fact)).collect()
    }
}

/// Every fact that `observe` found in a release's program, and that `file` holds, is true of today's.
pub fn assert_kept(file: &str, observe: impl Fn(&Path, &mut Facts)) {
    assert_kept_or_migrated(file, &[], observe);
}

/// The same, but for the facts that a start changes by a migration, which the upgrade tests cover.
pub fn assert_kept_or_migrated(file: &str, migrated: &[&str], observe: impl Fn(&Path, &mut Facts)) {
    let facts_of = |program: &Path| {
        let mut facts = Facts::default();
        observe(program, &mut facts);
        facts
    };
    let recorded = recordings(file, |program| facts_of(program).0.into_iter().map(|it| it + "\n").collect());
    let today = facts_of(Path::new(PORTGATE));
    for (release, facts) in recorded {
        assert_ne!(facts, "", "{release}/{file} is empty");
        let mut lost = today.lacking(&facts);
        lost.retain(|fact| !migrated.contains(fact));
        assert!(lost.is_empty(), "no longer true of {release}/{file}:\n{}", lost.join("\n"));
    }
}

/// Each release with the text of its `file`. That of a release being recorded is first written by `record`.
pub fn recordings(file: &str, record: impl FnOnce(&Path) -> String) -> Vec<(&'static str, String)> {
    let folder = |release: &str| PathBuf::from_iter([env!("CARGO_MANIFEST_DIR"), "tests/releases", release]);
    if let Ok(release) = std::env::var(RECORD) {
        let (path, owner) = (folder(&release).join(file), fs::metadata(folder(&release)).unwrap());
        fs::write(&path, record(&program_of(&release))).unwrap();
        // The tests run as root, in a checkout that is the user's.
        chown(path, Some(owner.uid()), Some(owner.gid())).unwrap();
    }
    let read = |release| match fs::read_to_string(folder(release).join(file)) {
        Ok(text) => (release, text),
        Err(error) => panic!("{release}/{file}: {error}; run `cargo xtask test --record {release}`"),
    };
    releases().map(read).collect()
}

#[test]
fn an_addition_keeps_the_facts_and_a_removal_or_a_change_does_not() {
    use serde_json::json;

    let recorded = "row.port: integer\nrow.source: \"pcp\"\n";
    for (case, row, lost) in [
        ("other values", json!({"port": 1, "source": "pcp"}), &[][..]),
        ("a new field", json!({"port": 1, "source": "pcp", "new": null}), &[]),
        ("a field removed", json!({"source": "pcp"}), &["row.port: integer"]),
        ("another type", json!({"port": "1", "source": "pcp"}), &["row.port: integer"]),
        ("another keyword", json!({"port": 1, "source": "map"}), &["row.source: \"pcp\""]),
    ] {
        let mut facts = Facts::default();
        facts.add_json("row", &row);
        assert_eq!(facts.lacking(recorded), lost, "{case}");
    }
}
