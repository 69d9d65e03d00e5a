//! Traffic that proves it arrived intact.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::thread;

use anyhow::{Context, Result, anyhow, ensure};

/// Sends `length` random bytes each way at once between the two ends of a connection, and compares.
pub fn exchange(a: &TcpStream, b: &TcpStream, length: usize) -> Result<()> {
    thread::scope(|scope| {
        let back = scope.spawn(|| transfer(b, a, length));
        transfer(a, b, length)?;
        back.join().map_err(|_| anyhow!("the other direction panicked"))?
    })
}

fn transfer(mut from: &TcpStream, mut to: &TcpStream, length: usize) -> Result<()> {
    // A block of prime length never lines up with a segment, so a misplaced segment shows.
    let mut block = vec![0_u8; 65_521];
    rand::fill(&mut block[..]);
    let mut sent = block.repeat(length.div_ceil(block.len()));
    sent.truncate(length);
    let mut received = vec![0; length];
    let sender = from.local_addr()?;
    thread::scope(|scope| {
        // A failure to write shows as a failure to read.
        scope.spawn(|| from.write_all(&sent));
        to.read_exact(&mut received)
    })
    .with_context(|| format!("the bytes from {sender} stopped arriving"))?;
    ensure!(sent == received, "the bytes from {sender} arrived changed");
    Ok(())
}
