//! What the checks need of a Markdown page.

use std::collections::BTreeSet;

use pulldown_cmark::{Event, Options, Parser, Tag, TagEnd};

/// A piece of text, and the line that it is on.
pub struct Mention {
    pub line: usize,
    pub text: String,
}

#[derive(Default)]
pub struct Page {
    /// The destinations of its links and images.
    pub links: Vec<Mention>,
    pub code_spans: Vec<Mention>,
    pub anchors: BTreeSet<String>,
}

impl Page {
    pub fn parse(source: &str) -> Self {
        let mut page = Self::default();
        // The text since the last heading began, which at that heading's end is its title.
        let mut title = String::new();
        for (event, range) in Parser::new_ext(source, Options::ENABLE_TABLES).into_offset_iter() {
            let mention = |text: &str| Mention {
                line: source[..range.start].matches('\n').count() + 1,
                text: text.into(),
            };
            match event {
                Event::Start(Tag::Link { dest_url, .. } | Tag::Image { dest_url, .. }) => {
                    page.links.push(mention(&dest_url));
                }
                Event::Start(Tag::Heading { .. }) => title.clear(),
                Event::End(TagEnd::Heading(_)) => page.add_anchor(&title),
                Event::Text(text) => title.push_str(&text),
                Event::Code(code) => {
                    title.push_str(&code);
                    page.code_spans.push(mention(&code));
                }
                _ => {}
            }
        }
        page
    }

    /// Names a heading as GitHub does: in lower case, with hyphens for spaces, and numbered if it repeats.
    fn add_anchor(&mut self, title: &str) {
        let mut name = title.to_lowercase().replace(' ', "-");
        name.retain(|letter| letter.is_alphanumeric() || "-_".contains(letter));
        let (mut anchor, mut repeats) = (name.clone(), 0);
        while !self.anchors.insert(anchor) {
            repeats += 1;
            anchor = format!("{name}-{repeats}");
        }
    }
}
