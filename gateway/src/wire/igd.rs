//! What a control point reads from an Internet Gateway Device: its description, and the replies to actions.
//!
//! Routers differ in prefixes and order, and many write XML that is not well-formed, so only local names count.

use quick_xml::Reader;
use quick_xml::escape::resolve_xml_entity;
use quick_xml::events::Event;

use super::http::Url;
use super::soap;

/// A service of the innermost device is at depth 9.
const MAX_DEPTH: usize = 16;
const MAX_ELEMENTS: usize = 4096;
/// The most connection services of one device that are tried.
const MAX_SERVICES: usize = 8;

/// The only service that has AddAnyPortMapping.
pub const WAN_IP_CONNECTION_2: &str = "urn:schemas-upnp-org:service:WANIPConnection:2";
pub const WAN_IP_CONNECTION_1: &str = "urn:schemas-upnp-org:service:WANIPConnection:1";
pub const WAN_PPP_CONNECTION: &str = "urn:schemas-upnp-org:service:WANPPPConnection:1";
/// The services that map ports, the best first.
const CONNECTIONS: [&str; 3] = [WAN_IP_CONNECTION_2, WAN_IP_CONNECTION_1, WAN_PPP_CONNECTION];

/// A service that maps ports.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Connection {
    pub service_type: &'static str,
    pub control: Url,
}

impl Connection {
    /// The connections of the description at `location`, the best first. One that is on another host is left out.
    pub fn all_in(description: &[u8], location: &Url) -> Option<Vec<Self>> {
        let elements = Elements::parse(description)?;
        let is_there = |url: &Url| url.server.ip() == location.server.ip();
        // A router that has been given another address may still name the old one in URLBase.
        let base = elements.text("URLBase").and_then(Url::parse).filter(is_there);
        let connection = |service: &[(String, String)]| {
            let text = |name| text_of(service, name);
            let rank = CONNECTIONS.iter().position(|it| text("serviceType") == Some(*it))?;
            let control = base.as_ref().unwrap_or(location).join(text("controlURL")?).filter(is_there)?;
            Some((rank, Self { service_type: CONNECTIONS[rank], control }))
        };
        let mut found =
            Vec::from_iter(elements.0.split(|(name, _)| name == "service").filter_map(connection));
        found.sort_by_key(|&(rank, _)| rank);
        Some(found.into_iter().take(MAX_SERVICES).map(|(_, it)| it).collect())
    }

    /// The HTTP request that invokes an action.
    pub fn request(&self, action: &str, arguments: &[(&str, String)]) -> Vec<u8> {
        let body = soap::request(self.service_type, action, arguments);
        self.control.post(&format!("{}#{action}", self.service_type), &body)
    }
}

/// The elements of a document by local name, each with its own text, in the order in which they end.
#[derive(Debug, Default)]
pub struct Elements(Vec<(String, String)>);

impl Elements {
    /// `None` for a document that is past a limit, or is cut short. A DTD is passed over, so no entity of its is expanded.
    pub fn parse(document: &[u8]) -> Option<Self> {
        let text = String::from_utf8_lossy(document);
        let mut reader = Reader::from_str(&text);
        let config = reader.config_mut();
        (config.expand_empty_elements, config.allow_dangling_amp, config.check_end_names) =
            (true, true, false);
        let (mut open, mut ended) = (Vec::<(String, String)>::new(), Vec::new());
        while open.len() <= MAX_DEPTH && ended.len() <= MAX_ELEMENTS {
            let more = match reader.read_event().ok()? {
                Event::Start(tag) => {
                    open.push((tag.local_name().into_inner().to_owned(), String::new()));
                    continue;
                }
                Event::End(_) => {
                    ended.push(open.pop()?);
                    if open.is_empty() {
                        return Some(Self(ended));
                    }
                    continue;
                }
                Event::Text(text) => text.xml10_content().into_owned(),
                Event::CData(text) => text.xml10_content().into_owned(),
                Event::GeneralRef(name) => match name.resolve_char_ref() {
                    Ok(Some(c)) => c.into(),
                    _ => resolve_xml_entity(&name).unwrap_or_default().to_owned(),
                },
                Event::Eof => return None,
                Event::Empty(_) | Event::DocType(_) | Event::Comment(_) | Event::Decl(_) | Event::PI(_) => {
                    continue;
                }
            };
            if let Some((_, text)) = open.last_mut() {
                text.push_str(&more);
            }
        }
        None
    }

    /// The trimmed text of the first element that has this name.
    pub fn text(&self, name: &str) -> Option<&str> {
        text_of(&self.0, name)
    }
}

fn text_of<'a>(elements: &'a [(String, String)], name: &str) -> Option<&'a str> {
    elements.iter().find(|(it, _)| it.eq_ignore_ascii_case(name)).map(|(_, text)| text.trim())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn service(kind: &str, control: &str) -> String {
        format!(
            "<service><controlURL>{control}</controlURL>\
             <serviceType> urn:schemas-upnp-org:service:{kind} </serviceType></service>"
        )
    }

    fn connections(inside: &str) -> Option<Vec<(&'static str, String)>> {
        let location = Url::parse("http://192.0.2.1:5000/root.xml").unwrap();
        let found = Connection::all_in(format!("<root>{inside}</root>\0").as_bytes(), &location)?;
        Some(found.into_iter().map(|it| (&it.service_type[29..], it.control.server.to_string())).collect())
    }

    #[test]
    fn the_best_connection_comes_first_and_none_is_on_another_host() {
        let services = [
            service("WANPPPConnection:1", "/ppp"),
            service("Layer3Forwarding:1", "/l3"),
            service("WANIPConnection:2", "http://192.0.2.99/ip2"),
            service("WANIPConnection:1", "http://192.0.2.1:81/ip1"),
        ];
        for (base, port) in [("http://192.0.2.1:49000/", 49000), ("http://192.0.2.99:49000/", 5000)] {
            let inside = format!("<URLBase>{base}</URLBase><name>A & B&nbsp;</name>{}", services.concat());
            let expected = [
                ("WANIPConnection:1", "192.0.2.1:81".into()),
                ("WANPPPConnection:1", format!("192.0.2.1:{port}")),
            ];
            assert_eq!(connections(&inside).unwrap(), expected);
        }
    }

    #[test]
    fn a_document_past_a_limit_is_not_read() {
        let nested = |depth| format!("{}{}", "<a>".repeat(depth), "</a>".repeat(depth));
        assert_eq!(connections(&nested(MAX_DEPTH - 1)), Some(Vec::new()));
        assert_eq!(connections(&nested(MAX_DEPTH)), None);
        assert_eq!(connections(&"<a/>".repeat(MAX_ELEMENTS + 1)), None);
        assert_eq!(Elements::parse(b"<!DOCTYPE a [<!ENTITY b 'c'>]><a>&b;</a>").unwrap().text("a"), Some(""));
        assert!(Elements::parse(b"<a><b>cut").is_none());
    }
}
