//! Gives freed memory back to the kernel.
//!
//! Loading the programs takes some 10 MB for a moment, and listing a large table more. glibc keeps what is
//! freed below the newest allocation, and so would keep all of that.
#![allow(unsafe_code)]

use std::time::Duration;

const PERIOD: Duration = Duration::from_secs(30);

pub async fn trim() {
    loop {
        #[cfg(target_env = "gnu")]
        // SAFETY: it takes no pointer, and holds the allocator's own locks.
        unsafe {
            libc::malloc_trim(0);
        }
        tokio::time::sleep(PERIOD).await;
    }
}
