//! What differs between two runs, apart from their figures.

use super::saved::Saved;

pub fn label(run: &Saved) -> String {
    let date = run.date.as_ref().map(|date| format!(", {date}")).unwrap_or_default();
    format!("{}{date}", run.path.display())
}

pub fn differences(a: &Saved, b: &Saved) -> Vec<String> {
    let mut notes = Vec::new();
    if a.machine != b.machine {
        notes.push(format!("The machines differ. A: {}. B: {}.", a.machine, b.machine));
    }
    for (in_a, in_b, what) in
        [(a.quick, b.quick, "a quick run, with small sizes"), (a.dev, b.dev, "unoptimised")]
    {
        if in_a != in_b {
            notes.push(format!("Only {} is {what}.", if in_a { "A" } else { "B" }));
        }
    }
    for (name, version) in a.versions.iter().filter(|(name, _)| *name != "kernel") {
        if let Some(other) = b.versions.get(name).filter(|&other| other != version) {
            notes.push(format!("{name} is {version} in A and {other} in B."));
        }
    }
    for nat in &a.nats {
        let Some(other) = b.nats.iter().find(|it| it.name == nat.name) else { continue };
        let differing = nat.keys().into_iter().zip(other.keys()).filter(|(in_a, in_b)| in_a != in_b);
        let keys = Vec::from_iter(differing.map(|((key, _), _)| format!("`{key}`")));
        if !keys.is_empty() {
            notes.push(format!("The files of {} differ in {}.", nat.name, keys.join(", ")));
        }
    }
    for measure in &a.measures {
        let other = b.measures.iter().find(|it| it.name == measure.name && it.method != measure.method);
        notes.extend(other.map(|it| format!("{}: {}.", it.name, method_change(&measure.method, &it.method))));
    }
    for (side, run) in [("A", a), ("B", b)] {
        // A note is one line, and a reason may end with the lines that a command printed.
        let reason = |why: &str| Vec::from_iter(why.lines().map(str::trim)).join(" ");
        notes.extend(
            run.failures.iter().map(|(name, why)| format!("In {side}, {name} failed: {}", reason(why))),
        );
    }
    notes
}

/// A measure states its sizes in its method, so each number that differs is quoted with the word after it.
fn method_change(a: &str, b: &str) -> String {
    let [a, b] = [a, b].map(|method| method.split_whitespace().collect::<Vec<_>>());
    // "1 round" and "5 rounds" differ by their number alone.
    let singular = |word: &str| word.trim_end_matches([',', '.', ';', ':', 's']).to_owned();
    let differing: Vec<_> =
        (0..a.len().min(b.len())).filter(|&index| singular(a[index]) != singular(b[index])).collect();
    let is_number = |&index: &usize| a[index].contains(|letter: char| letter.is_ascii_digit());
    if a.len() != b.len() || differing.is_empty() || !differing.iter().all(is_number) {
        return "the method differs, and the sizes may".into();
    }
    let quote = |words: &[&str], index: usize| {
        let ends = words[index].ends_with([',', '.', ';', ':']) || index + 1 == words.len();
        let start = if ends { index.saturating_sub(1) } else { index };
        format!(
            "\"{}\"",
            words[start..words.len().min(start + 2)].join(" ").trim_end_matches([',', '.', ';', ':'])
        )
    };
    let changes =
        differing.iter().map(|&index| format!("{} in A, {} in B", quote(&a, index), quote(&b, index)));
    format!("the sizes differ: {}", changes.collect::<Vec<_>>().join("; "))
}
