//! Embeds the rig's committed eBPF object, after checking that it was built from the sources beside it.

#[allow(dead_code, reason = "the file describes the data path's object too")]
#[path = "../src/ebpf/digest.rs"]
mod digest;

fn main() -> std::io::Result<()> {
    digest::RIG.embed("../..".as_ref())
}
