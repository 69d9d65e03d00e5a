//! Runs the rig in a folder of its own, on a machine that has no network.

use std::fs;
use std::path::Path;
use std::process::Command;

use gateway::lab::Namespace;
use serde_json::Value;
use tempfile::TempDir;

pub const RIG: &str = env!("CARGO_BIN_EXE_portgate-bench");

pub struct Bench {
    pub machine: Namespace,
    pub folder: TempDir,
}

pub struct Run {
    pub code: Option<i32>,
    pub stderr: String,
    pub json: Value,
}

impl Bench {
    pub fn new() -> Self {
        let portgate = Path::new(RIG).with_file_name("portgate");
        assert!(portgate.exists(), "there is no {}: run the tests by `cargo xtask test`", portgate.display());
        Self {
            machine: Namespace::new().unwrap(),
            folder: tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap(),
        }
    }

    /// Writes `NAME.toml`, with further lines after its name and its kind.
    pub fn nat(&self, name: &str, kind: &str, lines: &str) {
        let text = format!("name = '{name}'\nkind = '{kind}'\n{lines}\n");
        fs::write(self.folder.path().join(format!("{name}.toml")), text).unwrap();
    }

    pub fn command(&self, line: &str) -> Command {
        let mut command = self.machine.command("env");
        command.arg("-C").arg(self.folder.path()).args([RIG, "--quick", "--json"]).args(line.split(' '));
        command
    }

    pub fn run(&self, line: &str) -> Run {
        let output = self.command(line).output().unwrap();
        let json = serde_json::from_slice(&output.stdout).unwrap_or_default();
        Run { code: output.status.code(), stderr: String::from_utf8_lossy(&output.stderr).into(), json }
    }
}

impl Run {
    #[track_caller]
    pub fn expect(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "{}", self.stderr);
        self
    }

    #[track_caller]
    pub fn rows(&self, measure: &str, table: &str) -> &[Value] {
        let measure = find(&self.json["measures"], "name", measure);
        find(&measure["tables"], "id", table)["rows"].as_array().unwrap()
    }

    #[track_caller]
    pub fn method(&self, measure: &str) -> &str {
        find(&self.json["measures"], "name", measure)["method"].as_str().unwrap()
    }

    /// The names of the rows, but for a flowtable's, which only some kernels have.
    #[track_caller]
    pub fn names(&self, measure: &str, table: &str) -> Vec<&str> {
        let names = self.rows(measure, table).iter().map(|row| row["name"].as_str().unwrap());
        names.filter(|&name| name != "nftables flowtable").collect()
    }

    #[track_caller]
    pub fn assert_says(&self, parts: &[&str]) {
        for part in parts {
            assert!(self.stderr.contains(part), "no `{part}` in:\n{}", self.stderr);
        }
    }
}

#[track_caller]
fn find<'a>(list: &'a Value, key: &str, name: &str) -> &'a Value {
    let found = list.as_array().and_then(|list| list.iter().find(|item| item[key] == name));
    found.unwrap_or_else(|| panic!("no {name} in {list}"))
}

pub const MASQUERADE: &str =
    "nft 'table ip nat { chain out { type nat hook postrouting priority 100; oif wan masquerade; }; }'";

/// A daemon that leaves its parent and its session, and writes its process id into this file.
pub fn runaway(file: &str) -> String {
    format!("(setsid sh -c 'echo $$ > {file}; exec sleep 600' &)")
}

pub fn is_alive(pid_file: &Path) -> bool {
    Path::new("/proc").join(fs::read_to_string(pid_file).unwrap().trim()).exists()
}
