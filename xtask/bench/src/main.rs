//! `portgate-bench`.

fn main() -> std::process::ExitCode {
    portgate_bench::main()
}
