//! What the guest boots from: just enough to reach this machine's files, and the job to run there.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use anyhow::Result;

use super::kernel::Kernel;
use super::quoted;
use crate::system;

const INIT: &str = include_str!("init.sh");
const ROOT_MODULES: &[&str] = &["virtio_pci", "9pnet_virtio", "9p"];

/// Writes the archive. `job` is a shell script.
pub fn write(archive: &Path, kernel: &Kernel, job: &str) -> Result<()> {
    let (folder, busybox) = (tempfile::tempdir()?, system::cache_dir()?.join("busybox-static/bin/busybox"));
    let root = folder.path();
    fs::copy(&busybox, root.join("busybox"))?;
    fs::create_dir(root.join("modules"))?;
    for (number, file) in kernel.module_files(ROOT_MODULES)?.iter().enumerate() {
        let reader = if file.extension().is_some_and(|it| it == "xz") { "xzcat" } else { "cat" };
        let module = File::create(root.join(format!("modules/{number:02}.ko")))?;
        system::run(Command::new(&busybox).arg(reader).arg(file).stdout(module))?;
    }
    let modprobe = format!(r#"/sbin/modprobe --config=/dev/null -d {} "$@""#, quoted(kernel.root.display()));
    for (name, script) in [
        ("init", INIT),
        ("modprobe", &format!("#!/bin/sh\nexec {modprobe}\n")),
        ("job", &format!("#!/bin/sh\n{job}\n")),
    ] {
        fs::write(root.join(name), script)?;
        fs::set_permissions(root.join(name), Permissions::from_mode(0o755))?;
    }
    pack(root, "./busybox cpio", archive)
}

/// Writes the files under `root` as an archive that the kernel unpacks. `cpio` is the command to do it with.
pub fn pack(root: &Path, cpio: &str, archive: &Path) -> Result<()> {
    let mut pack = Command::new("sh");
    pack.args(["-c", &format!("find . | {cpio} -o -H newc -R 0:0")]);
    system::run(pack.current_dir(root).stdout(File::create(archive)?))
}
