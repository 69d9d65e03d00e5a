//! Runs `doctor`, and compares its findings with patterns. The guests use this too.

use std::process::Command;

use gateway::lab::Gateway;
use serde::Deserialize;

use crate::support::Outcome;

#[derive(Debug, Deserialize)]
struct Finding {
    check: String,
    level: String,
    message: String,
    advice: Option<String>,
}

/// Each finding that is not `ok`, as "level check: message -> advice".
pub fn troubles_by(command: &mut Command) -> Vec<String> {
    let outcome = Outcome::of(command);
    let findings: Vec<Finding> =
        serde_json::from_str(&outcome.stdout).unwrap_or_else(|_| panic!("{outcome:#?}"));
    assert_eq!(outcome.code, Some(findings.iter().any(|it| it.level == "fault").into()), "{findings:#?}");
    let troubles = findings.into_iter().filter(|it| it.level != "ok");
    troubles
        .map(|it| format!("{} {}: {} -> {}", it.level, it.check, it.message, it.advice.unwrap()))
        .collect()
}

pub fn troubles(gateway: &Gateway) -> Vec<String> {
    troubles_by(&mut gateway.command(&["doctor", "--json"]))
}

/// There are just these, in this order. In a pattern, `*` stands for any text.
#[track_caller]
pub fn assert_are(found: &[String], patterns: &[&str]) {
    let fits = |(text, pattern): (&String, &&str)| {
        pattern.split('*').try_fold(text.as_str(), |rest, part| Some(rest.split_once(part)?.1)).is_some()
    };
    let all_fit = found.len() == patterns.len() && found.iter().zip(patterns).all(fits);
    assert!(all_fit, "found {found:#?}, and not {patterns:#?}");
}

#[track_caller]
pub fn assert_finds(gateway: &Gateway, patterns: &[&str]) {
    assert_are(&troubles(gateway), patterns);
}

/// As [`assert_finds`], for the steps of a port such as "tcp 8080".
#[track_caller]
pub fn assert_follows(gateway: &Gateway, port: &str, patterns: &[&str]) {
    assert_are(&troubles_by(gateway.command(&["doctor", "--json"]).args(port.split(' '))), patterns);
}
