//! The commands and their flags, as the program's own help lists them.

use std::path::Path;
use std::process::Command;

use gateway::lab::stdout_of;

use super::recording::{Facts, assert_kept_or_migrated};

/// These arguments now take a range too, and the protocol `all` leaves one out. listings.rs runs the release's forms.
const WIDENED: [&str; 5] = [
    "portgate mappings add argument 2 <PORT>",
    "portgate mappings add argument 3 <ADDRESS[:PORT]>",
    "portgate mappings add requires [<PROTOCOL> <PORT> <ADDRESS[:PORT]>]",
    "portgate mappings delete argument 2 <[ADDRESS:]PORT>",
    "portgate mappings delete requires [<PROTOCOL> <[ADDRESS:]PORT>]",
];

#[test]
fn every_command_and_flag_stays() {
    assert_kept_or_migrated("commands.txt", &WIDENED, |program, facts| observe(program, "portgate", facts));
}

/// Reads the help of `command`, and then that of each command under it.
fn observe(program: &Path, command: &str, facts: &mut Facts) {
    let help = stdout_of(Command::new(program).args(command.split(' ').skip(1)).arg("-h")).unwrap();
    let (mut heading, mut position) = ("", 0);
    for line in help.lines() {
        if let Some(usage) = line.strip_prefix("Usage: ") {
            let required = Vec::from_iter(usage.split(' ').filter(|word| word.starts_with(['<', '-'])));
            facts.add(format!("{command} requires [{}]", required.join(" ")));
        }
        let Some(entry) = line.strip_prefix("  ").map(str::trim) else {
            heading = line;
            continue;
        };
        let (name, text) = entry.split_once("  ").unwrap_or((entry, ""));
        let subject = match heading {
            "Commands:" if name == "help" => continue,
            "Commands:" => {
                observe(program, &format!("{command} {name}"), facts);
                continue;
            }
            "Arguments:" => {
                position += 1;
                format!("{command} argument {position} {name}")
            }
            _ => {
                // The two forms of a flag are two facts, so that a flag may gain its short form.
                let (short, long) = name.split_once(", ").unwrap_or(("", name));
                if !short.is_empty() {
                    facts.add(format!("{command} {short} is {long}"));
                }
                format!("{command} {long}")
            }
        };
        let note = |label| Some(text.split_once(label)?.1.split_once(']')?.0);
        for value in note("[possible values: ").into_iter().flat_map(|values| values.split(", ")) {
            facts.add(format!("{subject} takes {value}"));
        }
        if let Some(default) = note("[default: ") {
            facts.add(format!("{subject} defaults to {default}"));
        }
        facts.add(subject);
    }
}
