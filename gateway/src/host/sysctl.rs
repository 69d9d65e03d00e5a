//! The kernel's settings under `/proc/sys`, by paths such as `net/ipv6/conf/all/forwarding`.

use std::{fs, io};

pub fn get(name: &str) -> io::Result<String> {
    Ok(fs::read_to_string(path(name)).map_err(|error| explain(name, &error))?.trim().into())
}

/// Returns the value that it replaced, if that was another.
pub fn set(name: &str, value: &str) -> io::Result<Option<String>> {
    // Reading first lets a container with a read-only /proc/sys run where the value is already right.
    let old = get(name)?;
    if old == value {
        return Ok(None);
    }
    fs::write(path(name), value).map_err(|error| explain(name, &error))?;
    Ok(Some(old))
}

/// The names under a folder such as `net/ipv6/conf`, in order. A folder that the kernel lacks has none.
pub fn list(folder: &str) -> Vec<String> {
    let entries = fs::read_dir(path(folder)).into_iter().flatten().flatten();
    let mut names = Vec::from_iter(entries.filter_map(|entry| entry.file_name().into_string().ok()));
    names.sort();
    names
}

fn path(name: &str) -> String {
    format!("/proc/sys/{name}")
}

fn explain(name: &str, error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("cannot set {}: {error}", path(name)))
}
