//! SOAP as UPnP uses it (UPnP Device Architecture 1.1 §3.2).

mod markup;
mod read;
#[cfg(test)]
mod tests;
mod write;

pub use read::{Call, SoapError, split_action_header};
pub use write::{XML_DECLARATION, element, fault, request, response};

/// Whether XML 1.0 can carry this character at all (its §2.2).
fn is_xml_char(c: char) -> bool {
    matches!(c, '\t' | '\n' | '\r' | ' '..='\u{FFFD}' | '\u{10000}'..)
}
