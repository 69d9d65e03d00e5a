//! Feeds any bytes to the rig's parsers. Each function panics only if it finds a fault.

use gateway::lab::read_toml;

use crate::nat_file::NatFile;

/// A file for `--nat`.
pub fn nat_file(input: &[u8]) {
    if let Ok(nat) = read_toml::<NatFile>("fuzz.toml", input) {
        assert!(!nat.name.is_empty() && !nat.name.contains(['|', '\n']) && !nat.start.contains('\0'));
    }
}

/// Two runs for `compare`, with a line `==` between them.
pub fn results(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    let (a, b) = text.split_once("\n==\n").unwrap_or((&text, &text));
    if let (Ok(a), Ok(b)) = (serde_json::from_str(a), serde_json::from_str(b)) {
        crate::compare::in_every_form(&a, &b);
    }
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::path::Path;

    #[test]
    fn every_seed_is_replayed() {
        for (target, run) in [("nat_file", super::nat_file as fn(&[u8])), ("results", super::results)] {
            let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../fuzz/seeds").join(target);
            let seeds = fs::read_dir(folder).unwrap().map(|seed| fs::read(seed.unwrap().path()).unwrap());
            assert!(seeds.inspect(|seed| run(seed)).count() > 0, "{target} has no seed");
        }
    }
}
