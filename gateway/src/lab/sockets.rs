//! Sockets inside a host. None of them blocks for longer than the lab's patience.

use std::io;
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::time::Duration;

use socket2::SockRef;

use super::{Namespace, PATIENCE};

impl Namespace {
    pub fn udp(&self, local: impl Into<SocketAddr>) -> io::Result<UdpSocket> {
        let local = local.into();
        self.run(|| UdpSocket::bind(local)).and_then(with_timeouts)
    }

    /// The connections that it accepts inherit its timeouts.
    pub fn listen(&self, local: impl Into<SocketAddr>) -> io::Result<TcpListener> {
        let local = local.into();
        self.run(|| TcpListener::bind(local)).and_then(with_timeouts)
    }

    pub fn connect(&self, remote: impl Into<SocketAddr>) -> io::Result<TcpStream> {
        self.connect_within(remote, PATIENCE)
    }

    /// For a connection that is expected to fail, perhaps in silence.
    pub fn connect_within(&self, remote: impl Into<SocketAddr>, limit: Duration) -> io::Result<TcpStream> {
        let remote = remote.into();
        self.run(|| TcpStream::connect_timeout(&remote, limit)).and_then(with_timeouts)
    }
}

fn with_timeouts<S: std::os::fd::AsFd>(socket: S) -> io::Result<S> {
    let options = SockRef::from(&socket);
    options.set_read_timeout(Some(PATIENCE))?;
    options.set_write_timeout(Some(PATIENCE))?;
    Ok(socket)
}
