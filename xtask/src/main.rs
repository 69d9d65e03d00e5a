//! `cargo xtask`: builds, tests and benchmarks portgate.

mod architecture;
mod archive;
mod bench;
mod demo;
mod ebpf;
mod guest;
mod package;
mod program;
mod release;
mod system;
mod test;

use std::process::ExitCode;

use clap::Parser;

#[derive(Parser)]
#[command(name = "cargo xtask", bin_name = "cargo xtask", about)]
enum Task {
    /// Build portgate and show a scenario working in a lab
    Demo(demo::Args),
    /// Build and run the tests
    Test(test::Args),
    /// Rebuild the eBPF object that portgate embeds
    Ebpf(ebpf::Args),
    /// Measure portgate beside its peers
    Bench(Box<bench::Args>),
    /// Write the Debian package to target/debian
    Package(package::Args),
}

fn main() -> ExitCode {
    let outcome = match Task::parse() {
        Task::Demo(args) => demo::run(args),
        Task::Test(args) => test::run(args),
        Task::Ebpf(args) => ebpf::run(args),
        Task::Bench(args) => bench::run(*args),
        Task::Package(args) => package::run(args),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
