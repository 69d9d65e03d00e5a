//! Appends to a file durably, with as little writing as the disk allows.
//!
//! A write through the page cache costs a block, and the file's changed time costs another. So this one goes past the
//! cache, and costs only its sectors.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;

use nix::fcntl::{FcntlArg, OFlag, fcntl};

const SECTOR: usize = 512;
const BLOCK: usize = 4096;
/// The file grows by this many zeros at a time, so that most appends allocate nothing.
const GROWTH: u64 = 8 * BLOCK as u64;

pub struct Appender {
    file: File,
    /// The length of what has been appended. Zeros follow.
    len: u64,
    /// What the last sector holds so far.
    tail: Vec<u8>,
}

impl Appender {
    /// `file` must be empty.
    pub fn new(file: File) -> Self {
        // A file system without direct I/O refuses the flag, and the writes then go through its cache.
        let _ = fcntl(&file, FcntlArg::F_SETFL(OFlag::O_DIRECT));
        Self { file, len: 0, tail: Vec::new() }
    }

    pub fn appended(&self) -> u64 {
        self.len
    }

    pub fn append(&mut self, text: &[u8]) -> io::Result<()> {
        let end = self.len + text.len() as u64;
        // Written at once through the cache, the blocks would share one folio, and each append would dirty them all.
        for at in (self.len.next_multiple_of(GROWTH)..end.next_multiple_of(GROWTH)).step_by(BLOCK) {
            self.write(&[0; BLOCK], at)?;
        }
        let sectors = [&self.tail, text].concat();
        self.write(&sectors, self.len - self.tail.len() as u64)?;
        self.file.sync_data()?;
        (self.len, self.tail) = (end, sectors[sectors.len() / SECTOR * SECTOR..].to_vec());
        Ok(())
    }

    /// Fills the last sector up with zeros. Direct I/O also needs aligned memory.
    fn write(&self, bytes: &[u8], at: u64) -> io::Result<()> {
        let len = bytes.len().next_multiple_of(SECTOR);
        let mut memory = vec![0; len + BLOCK];
        let skipped = memory.as_ptr().addr().wrapping_neg() % BLOCK;
        let aligned = &mut memory[skipped..][..len];
        aligned[..bytes.len()].copy_from_slice(bytes);
        match self.file.write_all_at(aligned, at) {
            // The disk has larger sectors.
            Err(error) if error.kind() == ErrorKind::InvalidInput => {
                fcntl(&self.file, FcntlArg::F_SETFL(OFlag::empty()))?;
                self.file.write_all_at(aligned, at)
            }
            written => written,
        }
    }
}
