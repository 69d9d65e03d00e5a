//! Splits a request into tags and text, and takes for text whatever is not a tag.
//!
//! Many control points paste their values into a template unescaped, so an XML parser would refuse their requests.

use quick_xml::escape::resolve_xml_entity;

use super::is_xml_char;

/// A tag's name is its local one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind<'a> {
    Start(&'a str),
    End(&'a str),
    Empty(&'a str),
    Text,
    CData(&'a str),
    /// A comment, a processing instruction or the XML declaration.
    Aside,
    Doctype,
}

#[derive(Clone, Copy)]
pub struct Piece<'a> {
    pub kind: Kind<'a>,
    written: &'a str,
}

impl<'a> Piece<'a> {
    /// The name of the element that the piece begins.
    pub fn opens(self) -> Option<&'a str> {
        if let Kind::Start(name) | Kind::Empty(name) = self.kind { Some(name) } else { None }
    }

    /// What the piece adds to an argument's value. A tag within a value stands for itself.
    pub fn text(self) -> String {
        let text = match self.kind {
            Kind::Aside => String::new(),
            Kind::CData(content) => normalise_line_ends(content),
            _ => unescape(&normalise_line_ends(self.written)),
        };
        // A client in C may copy a string's terminator along with the string.
        let kept = text.chars().filter(|&c| c != '\0');
        kept.map(|c| if is_xml_char(c) { c } else { char::REPLACEMENT_CHARACTER }).collect()
    }
}

/// `None` if a comment or a CDATA section never ends. The time taken is linear in the length.
pub fn split(mut rest: &str) -> Option<Vec<Piece<'_>>> {
    let mut pieces = Vec::new();
    while !rest.is_empty() {
        let (kind, length) = first_piece(rest)?;
        let written;
        (written, rest) = rest.split_at_checked(length)?;
        pieces.push(Piece { kind, written });
    }
    Some(pieces)
}

fn first_piece(text: &str) -> Option<(Kind<'_>, usize)> {
    if let Some(rest) = text.strip_prefix("<!--") {
        return Some((Kind::Aside, text.len() - rest.split_once("-->")?.1.len()));
    } else if let Some(rest) = text.strip_prefix("<![CDATA[") {
        let (content, after) = rest.split_once("]]>")?;
        return Some((Kind::CData(content), text.len() - after.len()));
    } else if text.starts_with("<!DOCTYPE") {
        return Some((Kind::Doctype, "<!DOCTYPE".len()));
    }
    // No tag holds a second `<`, so the piece ends there at the latest.
    let length = text.bytes().skip(1).position(|byte| byte == b'<').map_or(text.len(), |at| at + 1);
    Some(text.get(..length).and_then(tag).unwrap_or((Kind::Text, length)))
}

/// The tag that `text` begins with, and its length.
fn tag(text: &str) -> Option<(Kind<'_>, usize)> {
    let end = end_of_tag(text)?;
    let inside = text.get(..end)?.strip_prefix('<')?;
    let kind = match (inside.strip_prefix('/'), inside.strip_suffix('/')) {
        _ if inside.starts_with('?') => Kind::Aside,
        (Some(name), _) => Kind::End(local_name(name)?),
        (_, Some(name)) => Kind::Empty(local_name(name)?),
        (None, None) => Kind::Start(local_name(inside)?),
    };
    Some((kind, end + 1))
}

/// The first `>` outside an attribute's quotes, or the very first if the quotes do not pair up.
fn end_of_tag(text: &str) -> Option<usize> {
    let mut quote = None;
    let unquoted = text.bytes().position(|byte| {
        match (quote, byte) {
            (None, b'"' | b'\'') => quote = Some(byte),
            _ if quote == Some(byte) => quote = None,
            _ => {}
        }
        byte == b'>' && quote.is_none()
    });
    unquoted.or_else(|| text.find('>'))
}

fn local_name(inside: &str) -> Option<&str> {
    inside.starts_with(|c: char| c.is_alphabetic() || c == '_').then_some(())?;
    inside.split_ascii_whitespace().next()?.rsplit(':').next()
}

/// XML 1.0 §2.11.
fn normalise_line_ends(text: &str) -> String {
    text.replace("\r\n", "\n").replace('\r', "\n")
}

/// An ampersand that begins none of XML's own references stays an ampersand.
fn unescape(text: &str) -> String {
    let mut parts = text.split('&');
    let mut plain = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        match part.split_once(';').and_then(|(name, rest)| Some((resolve(name)?, rest))) {
            Some((c, rest)) => plain.extend(std::iter::once(c).chain(rest.chars())),
            None => plain.extend(std::iter::once('&').chain(part.chars())),
        }
    }
    plain
}

fn resolve(reference: &str) -> Option<char> {
    let Some(number) = reference.strip_prefix('#') else {
        return resolve_xml_entity(reference)?.chars().next();
    };
    let (digits, radix) = number.strip_prefix(['x', 'X']).map_or((number, 10), |digits| (digits, 16));
    char::from_u32(u32::from_str_radix(digits, radix).ok()?)
}
