//! Looks a configured name up, without holding the daemon up.

use std::io;
use std::net::{IpAddr, ToSocketAddrs};

use tokio::sync::oneshot;

/// The resolver blocks and cannot be interrupted, so it has a thread that the exit does not wait for.
pub async fn addresses_of(name: String) -> io::Result<Vec<IpAddr>> {
    let (sender, answer) = oneshot::channel();
    std::thread::Builder::new()
        .name("lookup".into())
        .spawn(move || sender.send((name, 0).to_socket_addrs()))?;
    Ok(answer.await.map_err(io::Error::other)??.map(|at| at.ip()).collect())
}
