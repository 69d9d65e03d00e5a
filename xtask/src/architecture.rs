//! The processors that portgate is packaged for, under the names that Debian, GCC, Rust and QEMU give them.

use std::{env, fmt};

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Architecture {
    #[value(alias = "x86_64")]
    Amd64,
    #[value(alias = "aarch64")]
    Arm64,
}

impl Architecture {
    /// This machine's, if it is one of them.
    pub fn native() -> Option<Self> {
        [Self::Amd64, Self::Arm64].into_iter().find(|it| it.is_native())
    }

    /// By the `e_machine` of a program's header: see elf(5).
    pub fn of_elf(program: &[u8]) -> Option<Self> {
        match program.strip_prefix(b"\x7fELF")?.get(14..16)? {
            [62, 0] => Some(Self::Amd64),
            [183, 0] => Some(Self::Arm64),
            _ => None,
        }
    }

    pub fn is_native(self) -> bool {
        self.processor() == env::consts::ARCH
    }

    /// As `uname -m` prints it.
    pub fn processor(self) -> &'static str {
        match self {
            Self::Amd64 => "x86_64",
            Self::Arm64 => "aarch64",
        }
    }

    /// Names GCC's programs and the folders of libraries.
    pub fn triplet(self) -> String {
        format!("{}-linux-gnu", self.processor())
    }

    pub fn rust_target(self) -> String {
        format!("{}-unknown-linux-gnu", self.processor())
    }
}

/// Debian's name.
impl fmt::Display for Architecture {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(match self {
            Self::Amd64 => "amd64",
            Self::Arm64 => "arm64",
        })
    }
}
