//! Tries a package of another architecture: its program runs the cascade demo on Debian's kernel, in QEMU.
//!
//! The guest has no disk and no network. Its only files are the package's, the libraries that the package depends on,
//! busybox and a few modules.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use anyhow::Result;

use crate::architecture::Architecture;
use crate::archive::{self, Archive};
use crate::guest::{self, Kernel, initramfs};
use crate::system;

const INIT: &str = include_str!("emulated.sh");
const MODULES: &[&str] = &["veth", "bridge", "sch_ingress", "cls_bpf"];

pub fn run(package: &Path, architecture: Architecture) -> Result<()> {
    // QEMU's package, the machine with its processor, and the console. Emulating the newer ARM processors' pointer
    // authentication would take most of the time.
    let (emulator, machine, console) = match architecture {
        Architecture::Amd64 => ("qemu-system-x86", ["-machine", "pc", "-cpu", "max"], "ttyS0"),
        Architecture::Arm64 => ("qemu-system-arm", ["-machine", "virt", "-cpu", "cortex-a53"], "ttyAMA0"),
    };
    system::install_packages(&["cpio", "kmod", emulator])?;
    let kernel = Kernel::fetch("6.1", architecture)?;
    let base = archive::cached(&format!("base-{architecture}"), |tree| {
        Archive::open(architecture)?.extract(&["busybox-static", "libc6", "libgcc-s1"], tree)
    })?;

    let work = tempfile::tempdir()?;
    let root = work.path().join("root");
    system::run(Command::new("cp").arg("-a").arg(base).arg(&root))?;
    system::run(Command::new("dpkg-deb").arg("--extract").arg(package).arg(&root))?;
    fs::create_dir(root.join("modules"))?;
    for (number, file) in kernel.module_files(MODULES)?.iter().enumerate() {
        fs::copy(file, root.join(format!("modules/{number:02}.ko")))?;
    }
    fs::write(root.join("init"), INIT)?;
    fs::set_permissions(root.join("init"), Permissions::from_mode(0o755))?;
    initramfs::pack(&root, "cpio --quiet", &work.path().join("initramfs"))?;

    let mut qemu = guest::qemu(&kernel, console);
    qemu.args(machine).args(["-smp", "1", "-m", "1024"]);
    // The ARM machine has one serial port, so the demo's status comes as the console's last words.
    qemu.args(["-chardev", "stdio,id=console,logfile=console", "-serial", "chardev:console"]);
    eprintln!("Booting Linux {}", kernel.release);
    system::run(qemu.current_dir(&work).stdout(std::io::stderr()))?;
    let console = String::from_utf8_lossy(&fs::read(work.path().join("console"))?).into_owned();
    let status = console.lines().find_map(|line| line.strip_prefix("The demo's exit status is "));
    guest::judge(status.unwrap_or_default(), &kernel)?;
    eprintln!("demo cascade: every step worked on {architecture}");
    Ok(())
}
