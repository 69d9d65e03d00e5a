//! Requests. Clients differ in prefixes, attributes and order, so only local names count.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8};
use quick_xml::Reader;
use quick_xml::escape::resolve_xml_entity;
use quick_xml::events::{BytesRef, BytesStart, Event};

use super::is_xml_char;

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
    Encoding,
    MalformedXml,
    /// SOAP 1.1 §3 forbids a DTD, so no entity is ever expanded.
    Dtd,
    TooDeep,
    TooManyArguments,
    /// Well-formed, but not an envelope around one action whose arguments are distinct and plain text.
    NotACall,
}

impl SoapError {
    pub fn reason(self) -> &'static str {
        match self {
            Self::Encoding => "bad_encoding",
            Self::MalformedXml => "malformed_xml",
            Self::Dtd => "dtd",
            Self::TooDeep => "too_deep",
            Self::TooManyArguments => "too_many_arguments",
            Self::NotACall => "not_a_call",
        }
    }
}

/// The service type and the action that a SOAPACTION header names. Some clients leave out its quotes.
pub fn split_action_header(value: &str) -> Option<(&str, &str)> {
    value.trim().trim_matches('"').split_once('#')
}

impl Call {
    pub fn parse(body: &[u8]) -> Result<Self, SoapError> {
        let text = decode(body)?;
        // A client in C may count its string's terminator into the length.
        let mut reader = Reader::from_str(text.trim_end_matches('\0'));
        reader.config_mut().expand_empty_elements = true;
        let mut parser = Parser::default();
        loop {
            match reader.read_event().map_err(|_| SoapError::MalformedXml)? {
                Event::Start(tag) => parser.open(&tag)?,
                Event::End(_) => drop(parser.open.pop()),
                Event::Text(text) => parser.text(&text.xml10_content())?,
                Event::CData(text) => parser.text(&text.xml10_content())?,
                Event::GeneralRef(reference) => parser.text(&resolve(&reference)?)?,
                Event::DocType(_) => return Err(SoapError::Dtd),
                Event::Eof => return parser.finish(),
                Event::Empty(_) | Event::Comment(_) | Event::Decl(_) | Event::PI(_) => {}
            }
        }
    }

    pub fn argument(&self, name: &str) -> Option<&str> {
        self.arguments.iter().find(|(given, _)| given == name).map(|(_, value)| value.as_str())
    }
}

/// UTF-8, unless a byte order mark or the XML declaration says otherwise.
fn decode(body: &[u8]) -> Result<Cow<'_, str>, SoapError> {
    let declared = match Reader::from_reader(body).read_event() {
        Ok(Event::Decl(declaration)) => declaration.encoding().and_then(|label| {
            // A declaration that reads as ASCII is not in UTF-16, whatever .NET writes into it.
            Encoding::for_label(label.ok()?.as_bytes()).map(Encoding::output_encoding)
        }),
        _ => None,
    };
    match declared.unwrap_or(UTF_8).decode(body) {
        (text, _, false) => Ok(text),
        (_, _, true) => Err(SoapError::Encoding),
    }
}

fn resolve(reference: &BytesRef) -> Result<String, SoapError> {
    match reference.resolve_char_ref().map_err(|_| SoapError::MalformedXml)? {
        Some(c) => Ok(c.into()),
        None => resolve_xml_entity(reference).map(str::to_owned).ok_or(SoapError::MalformedXml),
    }
}

/// What an open element is to the call.
#[derive(Clone, Copy)]
enum Role {
    Envelope,
    Body,
    Action,
    Argument,
    Ignored,
}

#[derive(Default)]
struct Parser {
    open: Vec<Role>,
    has_root: bool,
    call: Call,
}

impl Parser {
    fn open(&mut self, tag: &BytesStart) -> Result<(), SoapError> {
        if self.open.len() == MAX_DEPTH {
            return Err(SoapError::TooDeep);
        }
        if tag.attributes().any(|attribute| attribute.is_err()) {
            return Err(SoapError::MalformedXml);
        }
        let role = match (self.open.last(), tag.local_name().into_inner()) {
            (None, _) if self.has_root => return Err(SoapError::MalformedXml),
            (None, "Envelope") => Role::Envelope,
            (Some(Role::Envelope), "Body") => Role::Body,
            (Some(Role::Envelope | Role::Ignored), _) => Role::Ignored,
            (Some(Role::Body), name) if self.call.action.is_empty() => {
                self.call.action = name.to_owned();
                Role::Action
            }
            (Some(Role::Action), _) if self.call.arguments.len() == MAX_ARGUMENTS => {
                return Err(SoapError::TooManyArguments);
            }
            (Some(Role::Action), name) if self.call.argument(name).is_none() => {
                self.call.arguments.push((name.to_owned(), String::new()));
                Role::Argument
            }
            _ => return Err(SoapError::NotACall),
        };
        self.has_root = true;
        self.open.push(role);
        Ok(())
    }

    fn text(&mut self, text: &str) -> Result<(), SoapError> {
        if !text.chars().all(is_xml_char) {
            return Err(SoapError::MalformedXml);
        }
        match (self.open.last(), self.call.arguments.last_mut()) {
            (Some(Role::Argument), Some((_, value))) => value.push_str(text),
            (None, _) if !text.trim().is_empty() => return Err(SoapError::MalformedXml),
            _ => {}
        }
        Ok(())
    }

    fn finish(self) -> Result<Call, SoapError> {
        if !self.open.is_empty() {
            Err(SoapError::MalformedXml)
        } else if self.call.action.is_empty() {
            Err(SoapError::NotACall)
        } else {
            Ok(self.call)
        }
    }
}
