//! A control point that adds and lists mappings one request at a time, each on a new connection.

use std::collections::HashSet;
use std::net::TcpStream;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use gateway::lab::{CLIENT, ControlPoint, Elements, Lab, Namespace, PATIENCE};

use crate::pcp_client::ports;

pub struct UpnpClient {
    host: Namespace,
    point: ControlPoint,
}

impl UpnpClient {
    pub fn new(lab: &Lab) -> Result<Self> {
        let host = lab.host("client").clone();
        Ok(Self { point: ControlPoint::discover(&host, CLIENT)?, host })
    }

    /// Maps each UDP port to itself.
    pub fn add(&self, mut ports: impl Iterator<Item = u16> + Send) -> Result<Duration> {
        let client = CLIENT.to_string();
        let add = |port: &str| {
            let arguments = [
                ("NewRemoteHost", ""),
                ("NewExternalPort", port),
                ("NewProtocol", "UDP"),
                ("NewInternalPort", port),
                ("NewInternalClient", &client),
                ("NewEnabled", "1"),
                ("NewPortMappingDescription", "benchmark"),
                ("NewLeaseDuration", "3600"),
            ];
            self.call("AddPortMapping", &arguments).map(drop)
        };
        self.timed(|| ports.try_for_each(|port| add(&port.to_string())))
    }

    /// Reads every `stride`-th entry, each by its index as `upnpc -l` does. The table must hold the first
    /// `count` ports.
    pub fn list(&self, count: usize, stride: usize) -> Result<Duration> {
        let entry = |index: usize| -> Result<u16> {
            let entry =
                self.call("GetGenericPortMappingEntry", &[("NewPortMappingIndex", &index.to_string())])?;
            Ok(entry.text("NewExternalPort")?.parse()?)
        };
        let mut unlisted: HashSet<_> = ports(0..count).collect();
        self.timed(|| {
            (stride / 2..count).step_by(stride).try_for_each(|index| {
                ensure!(unlisted.remove(&entry(index)?), "the list is not that of the mappings made");
                Ok(())
            })
        })
    }

    /// Enters the client's host once, for all the requests.
    fn timed(&self, requests: impl FnOnce() -> Result<()> + Send) -> Result<Duration> {
        self.host.run(|| {
            let start = Instant::now();
            requests().map(|()| start.elapsed())
        })
    }

    fn call(&self, action: &str, arguments: &[(&str, &str)]) -> Result<Elements> {
        let stream = TcpStream::connect_timeout(&self.point.server, PATIENCE)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        self.point.call_over(stream, action, arguments)
    }
}
