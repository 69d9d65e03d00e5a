//! A lab's topology file.

use crate::lab::layout::Layout;
use crate::lab::{TopologyFile, drawing};

/// A file is refused with its name, or it can be described and drawn. No lab is built.
pub fn topology(input: &[u8]) {
    match TopologyFile::decode("lab.toml", input).and_then(|file| file.parse()) {
        Ok(topology) => {
            let layout = Layout::of(&topology);
            assert!(layout.links.iter().all(|link| !link.ends.is_empty()));
            assert!(!(layout.to_string() + &layout.describe_links()).is_empty());
            assert!(drawing::svg(&layout, "lab.toml").ends_with("</svg>\n"));
        }
        Err(error) => assert!(error.0.contains("lab.toml"), "{error}"),
    }
}
