//! The command line: one file a command.

mod demo;
mod lab;

/// Runs the `portgate` program.
pub fn main() -> std::process::ExitCode {
    std::process::ExitCode::FAILURE
}
