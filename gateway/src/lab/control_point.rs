//! Just enough of a UPnP control point for the demo (UPnP Device Architecture 1.1, sections 1 to 3).
//!
//! It shares no code with the gateway's side, so that the demo checks one against the other.

use std::io::{ErrorKind, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use http::Uri;
use quick_xml::escape::escape;
use quick_xml::events::Event;

use super::{CLIENT, Namespace, wait_for};

const SEARCH: &str = "M-SEARCH * HTTP/1.1\r\nHOST: 239.255.255.250:1900\r\nMAN: \"ssdp:discover\"\r\nMX: 1\r\n\
                      ST: urn:schemas-upnp-org:device:InternetGatewayDevice:1\r\n\r\n";
const MAX_HEADERS: usize = 32;
const MAX_RESPONSE: u64 = 1 << 20;

/// A gateway's WANIPConnection service, as found from one host.
pub struct ControlPoint {
    host: Namespace,
    pub location: Uri,
    pub server: SocketAddr,
    service_type: String,
    control_path: String,
}

/// What AddPortMapping asks for. The internal client is [`CLIENT`].
pub struct PortMapping<'a> {
    pub remote_host: &'a str,
    pub external_port: u16,
    pub protocol: &'a str,
    pub internal_port: u16,
    pub enabled: &'a str,
    pub description: &'a str,
    pub lease: &'a str,
}

impl<'a> PortMapping<'a> {
    /// An enabled mapping for any remote host, with no description and a lease of an hour.
    pub fn new(protocol: &'a str, external_port: u16, internal_port: u16) -> Self {
        Self {
            remote_host: "",
            external_port,
            protocol,
            internal_port,
            enabled: "1",
            description: "",
            lease: "3600",
        }
    }
}

impl ControlPoint {
    /// Searches from `address` for a gateway, and reads its description.
    pub fn discover(host: &Namespace, address: Ipv4Addr) -> Result<Self> {
        let location = search(host, address)?;
        let server = location.authority().and_then(|authority| authority.as_str().parse().ok());
        let server = server.with_context(|| format!("{location} names no address and port"))?;
        let (status, description) =
            http(connect(host, server)?, &format!("GET {} HTTP/1.0\r\n", location.path()), "")?;
        ensure!(status == 200, "{location} answered with status {status}");
        let mut service = description
            .0
            .into_iter()
            .skip_while(|(name, text)| !(name == "serviceType" && text.contains(":WANIPConnection:")));
        let (_, service_type) = service.next().context("the gateway describes no WANIPConnection")?;
        let (_, control_path) =
            service.find(|(name, _)| name == "controlURL").context("the service has no controlURL")?;
        Ok(Self { host: host.clone(), location, server, service_type, control_path })
    }

    pub fn add(&self, mapping: &PortMapping) -> Result<()> {
        let arguments = [
            ("NewRemoteHost", mapping.remote_host),
            ("NewExternalPort", &mapping.external_port.to_string()),
            ("NewProtocol", mapping.protocol),
            ("NewInternalPort", &mapping.internal_port.to_string()),
            ("NewInternalClient", &CLIENT.to_string()),
            ("NewEnabled", mapping.enabled),
            ("NewPortMappingDescription", mapping.description),
            ("NewLeaseDuration", mapping.lease),
        ];
        self.call("AddPortMapping", &arguments).map(drop)
    }

    /// Invokes an action. A SOAP fault is an error.
    pub fn call(&self, action: &str, arguments: &[(&str, &str)]) -> Result<Elements> {
        self.call_over(connect(&self.host, self.server)?, action, arguments)
    }

    /// The same over a new connection to [`server`](Self::server).
    pub fn call_over(&self, stream: TcpStream, action: &str, arguments: &[(&str, &str)]) -> Result<Elements> {
        let Self { service_type, control_path, .. } = self;
        let arguments: String =
            arguments.iter().map(|(name, value)| format!("<{name}>{}</{name}>", escape(*value))).collect();
        let body = format!(
            "<?xml version=\"1.0\"?>\
             <s:Envelope xmlns:s=\"http://schemas.xmlsoap.org/soap/envelope/\" \
             s:encodingStyle=\"http://schemas.xmlsoap.org/soap/encoding/\">\
             <s:Body><u:{action} xmlns:u=\"{service_type}\">{arguments}</u:{action}></s:Body></s:Envelope>"
        );
        let head = format!(
            "POST {control_path} HTTP/1.0\r\nContent-Type: text/xml; charset=\"utf-8\"\r\n\
             SOAPAction: \"{service_type}#{action}\"\r\n"
        );
        let (status, answer) = http(stream, &head, &body)?;
        if let (Ok(code), Ok(reason)) = (answer.text("errorCode"), answer.text("errorDescription")) {
            bail!("{action} failed with UPnP error {code}, {reason}");
        }
        ensure!(status == 200, "{action} failed with HTTP status {status}");
        Ok(answer)
    }
}

/// The elements of a document that hold text, in order, by local name.
pub struct Elements(Vec<(String, String)>);

impl Elements {
    pub fn text(&self, name: &str) -> Result<&str> {
        let found = self.0.iter().find(|(element, _)| element == name);
        found.map(|(_, text)| text.as_str()).with_context(|| format!("the answer has no {name}"))
    }

    fn parse(xml: &str) -> Result<Self> {
        let mut reader = quick_xml::Reader::from_str(xml);
        let (mut elements, mut open) = (Vec::new(), None);
        loop {
            match reader.read_event()? {
                Event::Start(tag) => open = Some(tag.local_name().into_inner().to_owned()),
                Event::Text(text) => elements.extend(open.take().map(|name| (name, text.trim().to_owned()))),
                Event::Eof => return Ok(Self(elements)),
                _ => open = None,
            }
        }
    }
}

fn search(host: &Namespace, address: Ipv4Addr) -> Result<Uri> {
    let socket = host.udp((address, 0))?;
    socket.set_read_timeout(Some(Duration::from_secs(2)))?;
    let (mut datagram, mut length) = ([0; 2048], 0);
    wait_for("an answer to the SSDP search", || {
        socket.send_to(SEARCH.as_bytes(), "239.255.255.250:1900")?;
        match socket.recv(&mut datagram) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            other => length = other?,
        }
        Ok(length > 0)
    })?;
    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let mut answer = httparse::Response::new(&mut headers);
    answer.parse(&datagram[..length])?;
    let location = answer.headers.iter().find(|header| header.name.eq_ignore_ascii_case("location"));
    Ok(Uri::try_from(location.context("the SSDP answer has no LOCATION")?.value)?)
}

fn connect(host: &Namespace, server: SocketAddr) -> Result<TcpStream> {
    host.connect(server).with_context(|| format!("cannot connect to {server}"))
}

/// One request in HTTP/1.0, whose answer is never chunked and ends with the connection.
fn http(mut stream: TcpStream, head: &str, body: &str) -> Result<(u16, Elements)> {
    let server = stream.peer_addr()?;
    stream.write_all(
        format!("{head}Host: {server}\r\nContent-Length: {}\r\n\r\n{body}", body.len()).as_bytes(),
    )?;
    let mut text = String::new();
    stream
        .take(MAX_RESPONSE)
        .read_to_string(&mut text)
        .with_context(|| format!("no answer from {server}"))?;
    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let mut response = httparse::Response::new(&mut headers);
    match (response.parse(text.as_bytes())?, response.code) {
        (httparse::Status::Complete(length), Some(status)) => Ok((status, Elements::parse(&text[length..])?)),
        _ => bail!("the answer from {server} was cut short"),
    }
}
