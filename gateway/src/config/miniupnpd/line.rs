//! The lines of miniupnpd's files.

use std::ops::Range;

/// A line that says something.
#[derive(Clone)]
pub struct Line<'a> {
    /// From 1.
    pub number: usize,
    /// Where `text` stands in the file.
    pub span: Range<usize>,
    /// Trimmed.
    pub text: &'a str,
}

impl<'a> Line<'a> {
    /// Every line but the blank ones and the comments.
    pub fn all(file: &'a str) -> impl Iterator<Item = Self> {
        let lines = file.split('\n').zip(1..).scan(0, |next, (line, number)| {
            let start =
                std::mem::replace(next, *next + line.len() + 1) + line.len() - line.trim_start().len();
            Some(Self { number, span: start..start + line.trim().len(), text: line.trim() })
        });
        lines.filter(|line| !line.text.is_empty() && !line.text.starts_with('#'))
    }

    pub fn fault(&self, message: impl Into<String>) -> Fault {
        Fault { message: message.into(), span: self.span.clone() }
    }
}

/// What is wrong, and where in the file.
pub struct Fault {
    pub message: String,
    pub span: Range<usize>,
}
