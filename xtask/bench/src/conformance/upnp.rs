//! How a gateway answers UPnP IGD.

use std::time::Duration;

use anyhow::{Context, Result};
use gateway::lab::{CLIENT, ControlPoint};

use super::ends::{Ends, receive};
use super::granted::{LIFETIME, judge_deletion, judge_mapping, without_mapping};
use super::sheet::{Finding, Sheet};

/// A search allows the gateway a delay of one second.
const SEARCH_WAIT: Duration = Duration::from_secs(2);

pub fn check(ends: &Ends, sheet: &mut Sheet) {
    let mut point = None;
    sheet.add(["UPnP: discovery", "UPnP: version"], || {
        if !answers_search(ends, 1)? {
            return Ok([Finding::plain("no answer"), Finding::not_seen("no UPnP")]);
        }
        let discovery = ControlPoint::discover(&ends.inside, CLIENT).map(|found| point = Some(found));
        Ok([
            discovery.map_or_else(Finding::departs, |()| Finding::met("describes a WANIPConnection")),
            Finding::plain(if answers_search(ends, 2)? { "IGD 2" } else { "IGD 1" }),
        ])
    });
    let point = || point.as_ref().context("no UPnP");
    sheet.add(["UPnP: external address"], || {
        let answer = point()?.call("GetExternalIPAddress", &[]);
        match answer.and_then(|it| it.text("NewExternalIPAddress").map(String::from)) {
            Ok(address) => Ok([ends.judge_address(address)?]),
            Err(why) => Ok([Finding::departs(why)]),
        }
    });
    sheet.add(["UPnP: AddPortMapping", "UPnP: DeletePortMapping"], || {
        let point = point()?;
        let (port, near) = match add_anywhere(ends, point, 0) {
            Ok(port) => (port, ends.near(0, port)?),
            Err(why) => return Ok(without_mapping(why)),
        };
        let forwards = ends.forwards(0, port, &near)?;
        Ok([
            judge_mapping(forwards),
            judge_deletion(forwards, delete(point, port), || ends.forwards(1, port, &near))?,
        ])
    });
    // The standard leaves this to the gateway's policy.
    sheet.add(["UPnP: a mapping for another host"], || {
        let point = point()?;
        let (port, near) = match add_anywhere(ends, point, 1) {
            Ok(port) => (port, ends.near(1, port)?),
            Err(why) => return Ok(without_mapping(why)),
        };
        let forwards = ends.forwards(0, port, &near);
        // The lease ends it if this fails.
        let _ = delete(point, port);
        Ok([Finding::plain(if forwards? {
            "granted, and forwards"
        } else {
            "granted, but does not forward"
        })])
    });
}

/// Whether the gateway answers a search for this version of its device, with that version.
fn answers_search(ends: &Ends, version: u8) -> Result<bool> {
    let target = format!("urn:schemas-upnp-org:device:InternetGatewayDevice:{version}");
    let search = format!(
        "M-SEARCH * HTTP/1.1\r\nHOST: 239.255.255.250:1900\r\nMAN: \"ssdp:discover\"\r\nMX: 1\r\nST: {target}\r\n\r\n"
    );
    let socket = ends.near(0, 0)?;
    for _ in 0..2 {
        socket.send_to(search.as_bytes(), "239.255.255.250:1900")?;
    }
    // Any answer at all shows a device of the first version.
    Ok(receive(&socket, SEARCH_WAIT, |it| version == 1 || String::from_utf8_lossy(it).contains(&target))?
        .is_some())
}

/// The gateway may have given the first port to a flow of another check, so a second is tried.
fn add_anywhere(ends: &Ends, point: &ControlPoint, host: usize) -> Result<u16> {
    let attempt = |port| add(ends, point, host, port).map(|()| port);
    attempt(ends.port()).or_else(|_| attempt(ends.port()))
}

fn add(ends: &Ends, point: &ControlPoint, host: usize, port: u16) -> Result<()> {
    let (port, client) = (port.to_string(), ends.host(host).to_string());
    let add = |lease: u32| {
        let arguments = [
            ("NewRemoteHost", ""),
            ("NewExternalPort", &port),
            ("NewProtocol", "UDP"),
            ("NewInternalPort", &port),
            ("NewInternalClient", &client),
            ("NewEnabled", "1"),
            ("NewPortMappingDescription", "conformance run"),
            ("NewLeaseDuration", &lease.to_string()),
        ];
        point.call("AddPortMapping", &arguments).map(drop)
    };
    // 725 is OnlyPermanentLeasesSupported.
    add(LIFETIME).or_else(|why| if why.to_string().contains("error 725,") { add(0) } else { Err(why) })
}

fn delete(point: &ControlPoint, port: u16) -> Result<()> {
    let arguments = [("NewRemoteHost", ""), ("NewExternalPort", &port.to_string()), ("NewProtocol", "UDP")];
    point.call("DeletePortMapping", &arguments).map(drop)
}
