//! Carries one HTTP exchange with a router, within bounds of size and time.

use std::net::SocketAddr;
use std::time::Duration;

use socket2::Socket;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpSocket;

use crate::wire::http::{Reading, Response};

/// Connects `socket`, which has been bound and does not block. `None` unless a whole response comes within `patience`.
pub async fn fetch(
    socket: Socket,
    server: SocketAddr,
    request: &[u8],
    patience: Duration,
) -> Option<Response> {
    let exchange = async {
        let mut stream = TcpSocket::from_std_stream(socket.into()).connect(server).await.ok()?;
        stream.write_all(request).await.ok()?;
        let (mut bytes, mut buffer) = (Vec::new(), vec![0; 16 << 10]);
        loop {
            // A small server may reset the connection when it has written all.
            let length = stream.read(&mut buffer).await.unwrap_or(0);
            bytes.extend(&buffer[..length]);
            match Reading::of(&bytes, length == 0) {
                Reading::Whole(response) => return Some(response),
                Reading::Broken => return None,
                // The daemon has one thread, which a router that sends without a pause must not keep.
                Reading::Partial => tokio::task::yield_now().await,
            }
        }
    };
    tokio::time::timeout(patience, exchange).await.ok()?
}
