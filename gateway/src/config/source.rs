//! The file's text, and messages that point into it.

use std::borrow::Cow;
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
        let (encoding, body) = match (Encoding::for_bom(bytes), bytes) {
            (Some((encoding, mark)), _) => (encoding, &bytes[mark..]),
            (None, [0, _, ..]) => (UTF_16BE, bytes),
            (None, [_, 0, ..]) => (UTF_16LE, bytes),
            (None, _) => (UTF_8, bytes),
        };
        // Line by line, because each description in a lease file is in its own client's encoding.
        let line = |line| {
            str::from_utf8(line).map_or_else(|_| WINDOWS_1252.decode_without_bom_handling(line).0, Cow::from)
        };
        let text = if encoding == UTF_8 {
            body.split_inclusive(|&byte| byte == b'\n').map(line).collect::<String>()
        } else {
            encoding.decode_without_bom_handling(body).0.into_owned()
        };
        Self { name, text: text.replace("\r\n", "\n").replace('\r', "\n") }
    }

    /// For text that has been decoded before.
    pub fn of(name: &'a str, text: &str) -> Self {
        Self { name, text: text.into() }
    }

    pub fn explain(&self, error: &toml::de::Error) -> ConfigError {
        let message = error.message().replacen("unknown field", "unknown key", 1).replacen(
            "missing field",
            "missing key",
            1,
        );
        let hint = meant(&message).or_else(|| self.slip(error.span()?));
        self.render(&message, error.span(), hint)
    }

    /// What other formats allow, or a paste from a web page brings along, on the line of a fault.
    fn slip(&self, span: Range<usize>) -> Option<String> {
        let start = self.text.get(..span.start)?.rfind('\n').map_or(0, |end| end + 1);
        let code = self.text[start..].split(['\n', '#']).next()?;
        let is_invisible =
            |c: char| !c.is_ascii() && c.is_whitespace() || matches!(c, '\u{200b}' | '\u{feff}');
        if let Some(odd) = code.chars().find(|&c| is_invisible(c)) {
            return Some(format!("this line has the invisible U+{:04X}: type a plain space", u32::from(odd)));
        } else if code.contains(['\u{2018}', '\u{2019}', '\u{201c}', '\u{201d}']) {
            return Some("this line has curly quotes: type straight ones".into());
        }
        let written = self.text.get(span)?;
        match written.to_lowercase().as_str() {
            "yes" | "true" if written != "true" => Some("did you mean `true`?".into()),
            "no" | "false" if written != "false" => Some("did you mean `false`?".into()),
            _ => None,
        }
    }

    pub fn blame(&self, fault: &Fault) -> ConfigError {
        // A key that is missing is blamed on its table.
        let table = || self.find(fault.key.rsplit_once('.').filter(|(it, _)| it.contains('.'))?.0);
        let other = fault.other.as_ref().and_then(|key| Some((self.find(key)?, key.as_str())));
        self.render_beside(&fault.message, self.find(&fault.key).or_else(table), None, other)
    }

    /// For a file of another syntax.
    pub fn point(&self, message: &str, span: Range<usize>) -> ConfigError {
        self.render(message, Some(span), None)
    }

    /// Where the value of a dotted key stands.
    fn find(&self, key: &str) -> Option<Range<usize>> {
        span_of(&DeValue::Table(DeTable::parse(&self.text).ok()?.into_inner()), key)
    }

    fn render(&self, message: &str, span: Option<Range<usize>>, hint: Option<String>) -> ConfigError {
        self.render_beside(message, span, hint, None)
    }

    /// `other` is a second place to show, with its key.
    fn render_beside(
        &self,
        message: &str,
        span: Option<Range<usize>>,
        hint: Option<String>,
        other: Option<(Range<usize>, &str)>,
    ) -> ConfigError {
        let Some(span) = span.filter(|span| span.end > 0) else {
            return ConfigError(format!("{}: {message}", self.name));
        };
        let snippet = Snippet::source(&self.text)
            .path(self.name)
            .annotation(AnnotationKind::Primary.span(span).label(hint))
            .annotations(other.map(|(span, key)| AnnotationKind::Context.span(span).label(key)));
        let report = Group::with_title(Level::ERROR.no_name().primary_title(message)).element(snippet);
        ConfigError(Renderer::plain().render(&[report]))
    }
}

/// Where the value of a dotted key stands, below `value`.
pub fn span_of(mut value: &DeValue, key: &str) -> Option<Range<usize>> {
    let mut span = None;
    for part in key.split('.') {
        let next = part.parse::<usize>().map_or_else(|_| value.get(part), |position| value.get(position))?;
        (value, span) = (next.get_ref(), Some(next.span()));
    }
    span
}

/// From "unknown key `x`, expected one of `a`, `b`", the one that was probably meant.
fn meant(message: &str) -> Option<String> {
    let mut quoted = message.strip_prefix("unknown ")?.split('`').skip(1).step_by(2);
    nearest(quoted.next()?, quoted)
}

/// Suggests the known word that is most like the written one, if any is close.
pub fn nearest<'a>(written: &str, known: impl Iterator<Item = &'a str>) -> Option<String> {
    let written = written.to_lowercase();
    // Jaro-Winkler misses two swapped letters in a word as short as "tcp".
    let is_close =
        |word: &str, score| score > 0.8 || (word.len() > 2 && strsim::osa_distance(&written, word) == 1);
    let scored = known.map(|word| (strsim::jaro_winkler(&written, word), word));
    let (_, best) =
        scored.filter(|&(score, word)| is_close(word, score)).max_by(|a, b| a.0.total_cmp(&b.0))?;
    Some(format!("did you mean `{best}`?"))
}
