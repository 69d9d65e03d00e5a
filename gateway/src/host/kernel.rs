//! The running kernel's version.

use nix::sys::utsname::uname;

/// The oldest Linux that portgate runs on.
pub const OLDEST: (u32, u32) = (6, 1);

/// As `uname -r` prints it. The other fields of `uname` are free text, in which a packager's version may look like one.
pub fn release() -> String {
    uname().map(|names| names.release().to_string_lossy().into_owned()).unwrap_or_default()
}

/// The major and the minor version of a release; zero where it names none.
pub fn version(release: &str) -> (u32, u32) {
    let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map(|number| number.parse().unwrap_or(0));
    (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_releases_of_distributions_are_read() {
        for (release, expected) in [
            ("6.12.47+rpt-rpi-2712", (6, 12)),
            ("6.1.0-28-amd64", (6, 1)),
            ("6.8.0-1018-raspi", (6, 8)),
            ("5.14.0-503.el9.x86_64", (5, 14)),
            ("6.6-rc1", (6, 6)),
            ("", (0, 0)),
        ] {
            assert_eq!(version(release), expected, "{release}");
        }
    }
}
