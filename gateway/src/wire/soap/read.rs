//! Requests. Clients differ in prefixes, attributes, order and case, and many write no proper XML. So only local
//! names count, and a request is refused only if it is cut short, is past a limit, or has a DTD.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};
use quick_xml::Reader;
use quick_xml::events::Event;

use super::markup::{self, Kind, Piece};

/// How deep elements may nest. An argument is at depth 4; the rest is room for SOAP headers.
const MAX_DEPTH: usize = 8;
const MAX_ARGUMENTS: usize = 32;

/// The body of an action request (§3.2.1).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Call {
    pub action: String,
    arguments: Vec<(String, String)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SoapError {
    /// The body has no markup, or ends before its action does.
    MalformedXml,
    /// SOAP 1.1 §3 forbids a DTD, so no entity is ever expanded.
    Dtd,
    TooDeep,
    TooManyArguments,
    /// The body is blank, or its envelope is empty.
    NotACall,
}

impl SoapError {
    pub fn reason(self) -> &'static str {
        match self {
            Self::MalformedXml => "malformed_xml",
            Self::Dtd => "dtd",
            Self::TooDeep => "too_deep",
            Self::TooManyArguments => "too_many_arguments",
            Self::NotACall => "not_a_call",
        }
    }
}

/// The service type and the action that a SOAPACTION header names. Some clients leave out its quotes, or use single ones.
pub fn split_action_header(value: &str) -> Option<(&str, &str)> {
    value.trim_matches(|c: char| c.is_whitespace() || matches!(c, '"' | '\'')).split_once('#')
}

impl Call {
    pub fn parse(body: &[u8]) -> Result<Self, SoapError> {
        let text = decode(body);
        let text = text.trim_matches(|c: char| c.is_whitespace() || c == '\0');
        let pieces = markup::split(text).ok_or(SoapError::MalformedXml)?;
        check_limits(&pieces)?;
        if !text.is_empty() && pieces.iter().all(|piece| piece.kind == Kind::Text) {
            return Err(SoapError::MalformedXml);
        }
        let (action, content) = action_of(&pieces)?;
        Ok(Self { action: action.to_owned(), arguments: arguments_of(content)? })
    }

    /// Of a repeated argument, the last counts.
    pub fn argument(&self, name: &str) -> Option<&str> {
        let found = self.arguments.iter().rfind(|(given, _)| given.eq_ignore_ascii_case(name));
        found.map(|(_, value)| value.as_str())
    }
}

/// UTF-8, unless a byte order mark or the XML declaration says otherwise. Bytes that are not what they claim to be are
/// read as Windows writes Latin-1, in which every byte has a meaning.
fn decode(body: &[u8]) -> Cow<'_, str> {
    let declared = match Reader::from_reader(body.trim_ascii_start()).read_event() {
        Ok(Event::Decl(declaration)) => declaration.encoding().and_then(|label| {
            // A declaration that reads as ASCII is not in UTF-16, whatever .NET writes into it.
            Encoding::for_label(label.ok()?.as_bytes()).map(Encoding::output_encoding)
        }),
        _ => None,
    };
    match declared.unwrap_or(UTF_8).decode(body) {
        (text, _, false) => text,
        (_, _, true) => WINDOWS_1252.decode(body).0,
    }
}

fn check_limits(pieces: &[Piece]) -> Result<(), SoapError> {
    let mut depth = 0_usize;
    for piece in pieces {
        match piece.kind {
            Kind::Doctype => return Err(SoapError::Dtd),
            Kind::Start(_) if depth == MAX_DEPTH => return Err(SoapError::TooDeep),
            Kind::Start(_) => depth += 1,
            Kind::End(_) => depth = depth.saturating_sub(1),
            _ => {}
        }
    }
    Ok(())
}

/// The name and the content of the first element in the Body. A request may lack the Body, or the whole envelope.
///
/// An absent argument has a meaning, so the action must be there to its end. What follows may be missing, as when a
/// client counts characters for its Content-Length.
fn action_of<'a>(pieces: Pieces<'a>) -> Result<(&'a str, Pieces<'a>), SoapError> {
    let after = |wanted: &str| {
        let opens = |it: &Piece| it.opens().is_some_and(|name| name.eq_ignore_ascii_case(wanted));
        pieces.get(pieces.iter().position(opens)? + 1..)
    };
    let body = after("Body").or_else(|| after("Envelope")).unwrap_or(pieces);
    let Element { name, is_empty, rest } = Element::first_in(body).ok_or(SoapError::NotACall)?;
    if is_empty {
        return Ok((name, &[]));
    }
    let end = [name, "Body", "Envelope"].into_iter().find_map(|name| end_of(name, rest));
    Ok((name, rest.split_at(end.ok_or(SoapError::MalformedXml)?).0))
}

/// A value runs to its own end tag, whatever markup lies between. If that tag is missing or misspelt, it runs to the next.
fn arguments_of(mut content: Pieces) -> Result<Vec<(String, String)>, SoapError> {
    let mut arguments = Vec::new();
    while let Some(Element { name, is_empty, rest }) = Element::first_in(content) {
        if arguments.len() == MAX_ARGUMENTS {
            return Err(SoapError::TooManyArguments);
        }
        let next_tag = || rest.iter().position(|it| it.opens().is_some() || matches!(it.kind, Kind::End(_)));
        let end = if is_empty { Some(0) } else { end_of(name, rest).or_else(next_tag) };
        let value;
        (value, content) = rest.split_at(end.unwrap_or(rest.len()));
        arguments.push((name.to_owned(), value.iter().map(|piece| piece.text()).collect()));
    }
    Ok(arguments)
}

type Pieces<'a> = &'a [Piece<'a>];

struct Element<'a> {
    name: &'a str,
    is_empty: bool,
    /// All that follows its first tag.
    rest: Pieces<'a>,
}

impl<'a> Element<'a> {
    fn first_in(pieces: Pieces<'a>) -> Option<Self> {
        let (tag, rest) = pieces.get(pieces.iter().position(|it| it.opens().is_some())?..)?.split_first()?;
        Some(Self { name: tag.opens()?, is_empty: matches!(tag.kind, Kind::Empty(_)), rest })
    }
}

fn end_of(name: &str, pieces: Pieces) -> Option<usize> {
    pieces.iter().position(|it| matches!(it.kind, Kind::End(ended) if ended.eq_ignore_ascii_case(name)))
}
