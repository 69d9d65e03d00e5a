//! A STUN server's responses.

use std::net::SocketAddr;
use std::time::Instant;

use crate::net::{is_host, is_public};
use crate::upstream::stun::watch::{Action, Finding, Watch};

/// Each message is given the transaction ID of the request under way, which no fuzzer would guess.
pub fn stun(input: &[u8]) {
    const ID: std::ops::Range<usize> = 8..20;
    let mut now = Instant::now();
    let mut watch = Watch::new(&["192.0.2.1".parse().unwrap()], [0; 32], now);
    let mut asked = None;
    for message in super::messages(input) {
        if let Some(Action::Send(server, request)) = watch.poll(now).pop() {
            asked = Some((SocketAddr::from(server), request));
        }
        let Some((server, request)) = &asked else { panic!("the server was not asked") };
        let mut answer = message.to_vec();
        answer.get_mut(ID).into_iter().for_each(|id| id.copy_from_slice(&request[ID]));
        for datagram in [message, &answer] {
            let _ = watch.receive(*server, datagram, now);
        }
        watch.poll(now);
        if let Finding::Address(address) = watch.finding() {
            assert!(is_host(address.into()) && is_public(address));
        }
        now = watch.poll_timeout().expect("the watch has stopped");
    }
}
