//! The guest's emulated NICs. Each is cabled to one other, and none to this machine.

/// QEMU's names for them. `gateway/tests/guest/nics.rs` finds each kind by its place here.
const KINDS: [&str; 2] = ["virtio-net-pci", "e1000e"];
/// Of each kind. The first two share a cable, and so do the others.
const COUNT: usize = 4;

pub fn qemu_arguments() -> Vec<String> {
    let mut arguments = Vec::new();
    for (kind, device) in KINDS.into_iter().enumerate() {
        for number in 0..COUNT {
            let (name, hub) = (format!("nic{kind}{number}"), (kind * COUNT + number) / 2);
            arguments.extend(["-netdev".into(), format!("hubport,id={name},hubid={hub}"), "-device".into()]);
            arguments
                .push(format!("{device},netdev={name},romfile=,mac=52:54:00:70:{kind:02x}:{number:02x}"));
        }
    }
    arguments
}
