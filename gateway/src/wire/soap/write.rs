//! Requests, responses and faults.

use super::is_xml_char;

pub const XML_DECLARATION: &str = "<?xml version=\"1.0\" encoding=\"utf-8\"?>\n";

/// An element whose content stays text, whatever it holds.
pub fn element(name: &str, text: &str) -> String {
    let mut xml = format!("<{name}>");
    for c in text.chars() {
        match c {
            '&' => xml.push_str("&amp;"),
            '<' => xml.push_str("&lt;"),
            '>' => xml.push_str("&gt;"),
            // A parser would read a literal one as a line feed.
            '\r' => xml.push_str("&#13;"),
            c if is_xml_char(c) => xml.push(c),
            // A description that came by PCP may hold anything.
            _ => xml.push(char::REPLACEMENT_CHARACTER),
        }
    }
    xml + "</" + name + ">"
}

/// §3.2.1. The service type must need no escaping.
pub fn request(service_type: &str, action: &str, arguments: &[(&str, String)]) -> String {
    let arguments: String = arguments.iter().map(|(name, value)| element(name, value)).collect();
    envelope(&format!("<u:{action} xmlns:u=\"{service_type}\">{arguments}</u:{action}>"))
}

/// §3.2.2. Arguments carry no prefix, as clients match their names literally.
pub fn response<'a>(
    service_type: &str,
    action: &str,
    arguments: impl IntoIterator<Item = (&'a str, &'a str)>,
) -> String {
    let arguments: String = arguments.into_iter().map(|(name, value)| argument(name, value)).collect();
    envelope(&format!("<u:{action}Response xmlns:u=\"{service_type}\">{arguments}</u:{action}Response>"))
}

/// A nested document goes as CDATA where that can hold it: miniupnpc does not undo escapes.
fn argument(name: &str, value: &str) -> String {
    let fits_cdata = || !value.contains("]]>") && value.chars().all(|c| is_xml_char(c) && c != '\r');
    if value.starts_with(XML_DECLARATION) && fits_cdata() {
        format!("<{name}><![CDATA[{value}]]></{name}>")
    } else {
        element(name, value)
    }
}

/// §3.2.5.
pub fn fault(code: u16, description: &str) -> String {
    let error = element("errorCode", &code.to_string()) + &element("errorDescription", description);
    envelope(&format!(
        "<s:Fault><faultcode>s:Client</faultcode><faultstring>UPnPError</faultstring><detail>\
         <UPnPError xmlns=\"urn:schemas-upnp-org:control-1-0\">{error}</UPnPError></detail></s:Fault>"
    ))
}

fn envelope(body: &str) -> String {
    format!(
        "{XML_DECLARATION}<s:Envelope xmlns:s=\"http://schemas.xmlsoap.org/soap/envelope/\" \
         s:encodingStyle=\"http://schemas.xmlsoap.org/soap/encoding/\"><s:Body>{body}</s:Body></s:Envelope>\n"
    )
}
