//! Embeds the committed eBPF object, after checking that it was built from the sources beside it.

#[allow(dead_code, reason = "the file describes the rig's object too")]
#[path = "../xtask/src/ebpf/digest.rs"]
mod digest;

fn main() -> std::io::Result<()> {
    digest::DATA_PATH.embed("..".as_ref())
}
