//! `cargo xtask ebpf`: rebuilds the eBPF object.

#[derive(clap::Args)]
pub struct Args {}

pub fn run(_args: Args) -> anyhow::Result<()> {
    anyhow::bail!("this checkout has no eBPF sources")
}
