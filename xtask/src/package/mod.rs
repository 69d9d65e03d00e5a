//! `cargo xtask package`: builds the Debian package. Its maintainer scripts are beside this file.

mod check;
mod cross;
mod emulated;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, ensure};

use self::cross::Cross;
use crate::architecture::Architecture;
use crate::{program, system};

const VERSION: &str = env!("CARGO_PKG_VERSION");
const PROGRAMS: [&str; 2] = ["portgate", "portgate-bench"];
const DOC: &str = "usr/share/doc/portgate";

/// Each file or folder of the checkout, and its place in the package.
const CONTENTS: &[(&str, &str)] = &[
    ("deploy", "usr/share/portgate"),
    ("docs", "usr/share/doc/portgate/docs"),
    ("README.md", "usr/share/doc/portgate/README.md"),
];

const DESCRIPTION: &str = "NAT gateway in eBPF, with UPnP IGD, PCP and NAT-PMP
 portgate translates packets in XDP and TC: NAT44, SIIT, and both ends of
 464XLAT, DS-Lite, MAP-E, MAP-T and lw4o6. One daemon lets hosts open ports,
 and opens each on the carrier's NAT too. It needs Linux 6.1 or later.
 .
 The package also has a lab of network namespaces, and portgate-bench,
 which measures any NAT.";

#[derive(clap::Args)]
pub struct Args {
    /// The architecture to build for [default: this machine's]
    #[arg(long)]
    arch: Option<Architecture>,
    /// Package this portgate, and the portgate-bench beside it. Only what is not there is built
    #[arg(long, value_name = "FILE")]
    program: Option<PathBuf>,
    /// Then run every demo from the package, and install, upgrade and remove it in a scratch root.
    /// For another architecture, run the cascade demo in an emulated guest
    #[arg(long)]
    check: bool,
}

pub fn run(args: Args) -> Result<()> {
    system::install_packages(&["binutils", "dpkg-dev"])?;
    let cross = args.arch.filter(|it| !it.is_native()).map(Cross::install).transpose()?;
    let architecture = match &cross {
        Some(Cross(architecture)) => architecture.to_string(),
        None => system::output(Command::new("dpkg").arg("--print-architecture"))?.trim().to_owned(),
    };
    let find = |name: &str| match (&args.program, &cross) {
        (Some(program), _) if name == PROGRAMS[0] => Ok(program.clone()),
        (Some(program), _) if program.with_file_name(name).exists() => Ok(program.with_file_name(name)),
        (_, Some(cross)) => cross.build(name),
        (_, None) => program::build(name, "release"),
    };
    let mut programs = Vec::new();
    for name in PROGRAMS {
        let program = find(name)?;
        require_architecture(&program, args.arch)?;
        programs.push((name, program));
    }
    let work = tempfile::tempdir()?;
    let root = work.path().join("debian/portgate");
    lay_out(&programs, &root, cross.as_ref())?;
    describe(work.path(), &root, &architecture, cross.as_ref())?;

    let folder = system::workspace_root().join("target/debian");
    fs::create_dir_all(&folder)?;
    let package = folder.join(format!("portgate_{VERSION}_{architecture}.deb"));
    // The builder's umask must not decide who may read the files.
    system::run(Command::new("chmod").args(["-R", "u+w,go=rX"]).arg(&root))?;
    system::output(
        Command::new("dpkg-deb")
            .args(["--root-owner-group", "-Zgzip", "-z6", "--build"])
            .arg(&root)
            .arg(&package),
    )?;
    match cross {
        _ if !args.check => {}
        Some(Cross(architecture)) => emulated::run(&package, architecture)?,
        None => check::run(&package)?,
    }
    println!("{}", package.display());
    Ok(())
}

fn source(name: &str) -> PathBuf {
    system::workspace_root().join("xtask/src/package").join(name)
}

/// A package must not claim another architecture than its program's.
fn require_architecture(program: &Path, wanted: Option<Architecture>) -> Result<()> {
    let bytes = fs::read(program).with_context(|| format!("cannot read {}", program.display()))?;
    let Some(wanted) = wanted.or_else(Architecture::native) else { return Ok(()) };
    ensure!(
        Architecture::of_elf(&bytes) == Some(wanted),
        "{} is not a program for {wanted}: name its architecture with --arch",
        program.display()
    );
    Ok(())
}

fn lay_out(programs: &[(&str, PathBuf)], root: &Path, cross: Option<&Cross>) -> Result<()> {
    for folder in ["DEBIAN", "etc/portgate", "lib/systemd/system", "usr/bin", DOC] {
        fs::create_dir_all(root.join(folder))?;
    }
    let strip = cross.map_or_else(|| "strip".into(), |cross| cross.tool("strip"));
    for (name, program) in programs {
        let mut install = Command::new("install");
        install
            .args(["--strip", "--strip-program", &strip])
            .arg(program)
            .arg(root.join("usr/bin").join(name));
        system::run(&mut install)?;
    }
    for (from, to) in CONTENTS {
        system::run(
            Command::new("cp").arg("-r").arg(system::workspace_root().join(from)).arg(root.join(to)),
        )?;
    }
    for unit in ["portgate.service", "portgate-guard.service"] {
        fs::rename(root.join("usr/share/portgate").join(unit), root.join("lib/systemd/system").join(unit))?;
    }
    // The manual's links lead there.
    std::os::unix::fs::symlink("../../portgate", root.join(DOC).join("deploy"))?;
    let licence = fs::read_to_string(system::workspace_root().join("LICENSE-MIT"))?;
    let choice = "portgate is under the MIT licence below or Apache-2.0, and its eBPF programs under that MIT\n\
                  licence or GPL-2.0, at your choice. /usr/share/common-licenses has the other two.";
    fs::write(root.join(DOC).join("copyright"), format!("{choice}\n\n{licence}"))?;
    let installed = root.join("usr/bin/portgate");
    let mut portgate = cross.map_or_else(|| Command::new(&installed), |cross| cross.emulate(&installed));
    system::run(portgate.arg("manuals").arg(root.join("usr/share")))?;
    system::run(Command::new("gzip").arg("-9nr").arg(root.join("usr/share/man")))
}

/// Writes what dpkg reads: deb-control(5), the checksums and the scripts.
fn describe(work: &Path, root: &Path, architecture: &str, cross: Option<&Cross>) -> Result<()> {
    let shell = |line| system::output(Command::new("sh").args(["-c", line]).current_dir(root));
    let (kibibytes, libraries) =
        (shell("du -sk --apparent-size . | cut -f1")?, libraries(work, root, cross)?);
    let maintainer = match (env::var("DEBFULLNAME"), env::var("DEBEMAIL")) {
        (Ok(name), Ok(address)) => format!("{name} <{address}>"),
        _ => "Local build <root@localhost>".into(),
    };
    let fields = [
        ("Package", "portgate"),
        ("Version", VERSION),
        ("Architecture", architecture),
        ("Maintainer", &maintainer),
        ("Installed-Size", kibibytes.trim()),
        // iproute2 has the `ip` that guards the boot, and procps the `kill` that reloads.
        ("Depends", &format!("{libraries}, init-system-helpers, iproute2, procps")),
        // All but nftables serve the benchmark alone.
        ("Suggests", "nftables, bpftool, conntrack, ethtool, miniupnpd-nftables, tayga"),
        ("Section", "net"),
        ("Priority", "optional"),
        ("Description", DESCRIPTION),
    ];
    let control = root.join("DEBIAN");
    fs::write(control.join("control"), fields.map(|(name, value)| format!("{name}: {value}\n")).concat())?;
    fs::write(control.join("md5sums"), shell("find lib usr -type f -exec md5sum {} +")?)?;
    system::run(Command::new("install").args(["postinst", "prerm", "postrm"].map(source)).arg(control))
}

/// The packages, with their versions, that the program is linked against.
fn libraries(work: &Path, root: &Path, cross: Option<&Cross>) -> Result<String> {
    // dpkg-shlibdeps insists on a source package.
    fs::write(work.join("debian/control"), "Source: portgate\n\nPackage: portgate\nArchitecture: any\n")?;
    let mut command = Command::new("dpkg-shlibdeps");
    if let Some(cross) = cross {
        command.env("DEB_HOST_ARCH", cross.0.to_string()).arg(format!("-l{}/lib", cross.prefix().display()));
    }
    let printed = system::output(
        command.arg("-O").args(PROGRAMS.map(|name| root.join("usr/bin").join(name))).current_dir(work),
    )?;
    let listed = printed.trim().strip_prefix("shlibs:Depends=").context("dpkg-shlibdeps names no library")?;
    Ok(cross.map_or_else(|| listed.into(), |cross| cross.native_names(listed)))
}
