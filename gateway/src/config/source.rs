//! The file's text, and messages that point into it.

use std::ops::Range;

use annotate_snippets::{AnnotationKind, Group, Level, Renderer, Snippet};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use toml::de::{DeTable, DeValue};

use super::ConfigError;
use super::checks::Fault;

pub struct Source<'a> {
    name: &'a str,
    pub text: String,
}

impl<'a> Source<'a> {
    /// Reads the file in whichever encoding an editor saved it.
    pub fn decode(name: &'a str, bytes: &[u8]) -> Self {
        // `decode` lets a byte-order mark overrule this guess.
        let guess: &Encoding = match bytes {
            [0, _, ..] => UTF_16BE,
            [_, 0, ..] => UTF_16LE,
            _ if str::from_utf8(bytes).is_ok() => UTF_8,
            _ => WINDOWS_1252,
        };
        Self { name, text: guess.decode(bytes).0.replace("\r\n", "\n").replace('\r', "\n") }
    }

    pub fn explain(&self, error: &toml::de::Error) -> ConfigError {
        let message = error.message().replacen("unknown field", "unknown key", 1).replacen(
            "missing field",
            "missing key",
            1,
        );
        self.render(&message, error.span(), nearest(&message))
    }

    pub fn blame(&self, fault: &Fault) -> ConfigError {
        self.render(&fault.message, self.find(&fault.key), None)
    }

    /// For a file of another syntax.
    pub fn point(&self, message: &str, span: Range<usize>) -> ConfigError {
        self.render(message, Some(span), None)
    }

    /// Where the value of a dotted key stands.
    fn find(&self, key: &str) -> Option<Range<usize>> {
        let root = DeValue::Table(DeTable::parse(&self.text).ok()?.into_inner());
        let (mut value, mut span) = (&root, None);
        for part in key.split('.') {
            let next =
                part.parse::<usize>().map_or_else(|_| value.get(part), |position| value.get(position))?;
            (value, span) = (next.get_ref(), Some(next.span()));
        }
        span
    }

    fn render(&self, message: &str, span: Option<Range<usize>>, hint: Option<String>) -> ConfigError {
        let Some(span) = span.filter(|span| span.end > 0) else {
            return ConfigError(format!("{}: {message}", self.name));
        };
        let snippet = Snippet::source(&self.text)
            .path(self.name)
            .annotation(AnnotationKind::Primary.span(span).label(hint));
        let report = Group::with_title(Level::ERROR.no_name().primary_title(message)).element(snippet);
        ConfigError(Renderer::plain().render(&[report]))
    }
}

/// From "unknown key `x`, expected one of `a`, `b`", the one that was probably meant.
fn nearest(message: &str) -> Option<String> {
    let mut quoted = message.strip_prefix("unknown ")?.split('`').skip(1).step_by(2);
    let written = quoted.next()?.to_lowercase();
    let scored = quoted.map(|known| (strsim::jaro_winkler(&written, known), known));
    let (_, best) = scored.filter(|&(score, _)| score > 0.8).max_by(|a, b| a.0.total_cmp(&b.0))?;
    Some(format!("did you mean `{best}`?"))
}
