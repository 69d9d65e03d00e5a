//! One host of a lab: an anonymous network namespace, with the mounts that go with it.
#![allow(unsafe_code)]

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::Arc;
use std::{io, panic, thread};

use anyhow::{Context, Result, ensure};
use caps::{CapSet, Capability};
use nix::errno::Errno;
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::Signal;
use nix::unistd::{chdir, getcwd, getpid, getppid};

use super::Process;

const KERNEL_BTF: &str = "/sys/kernel/btf";

/// A network stack of its own, with a private `/run`, `/sys` and `/sys/fs/bpf`.
///
/// It lasts while a clone of this value, a socket or a process holds it.
#[derive(Clone)]
pub struct Namespace(Arc<Descriptors>);

struct Descriptors {
    network: OwnedFd,
    mounts: OwnedFd,
}

impl Namespace {
    /// Makes a host that has only its loopback interface, which is up.
    pub fn new() -> Result<Self> {
        require_root()?;
        let namespace = on_a_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET | CloneFlags::CLONE_NEWNS)
                .context("cannot make a network namespace")?;
            mount_private_file_systems()?;
            hide_console()?;
            Self::open("/proc/thread-self/ns/net", "/proc/thread-self/ns/mnt")
        })?;
        // These two are inherited from the machine.
        namespace.sysctl("net/ipv4/ip_forward", "0")?;
        for scope in ["all", "default"] {
            namespace.sysctl(&format!("net/ipv4/conf/{scope}/rp_filter"), "0")?;
        }
        // Addresses are usable at once. A kernel without IPv6 has no such key, and needs none.
        if fs::exists("/proc/sys/net/ipv6")? {
            namespace.sysctl("net/ipv6/conf/default/accept_dad", "0")?;
        }
        namespace.set_up("lo")?;
        Ok(namespace)
    }

    /// Takes hold of existing namespaces, by their files under `/proc`.
    pub fn open(network: &str, mounts: &str) -> Result<Self> {
        let open = |path| File::open(path).map(OwnedFd::from).with_context(|| format!("cannot open {path}"));
        Ok(Self(Arc::new(Descriptors { network: open(network)?, mounts: open(mounts)? })))
    }

    /// Runs `work` on a thread inside this host. Sockets and files that it opens stay there.
    ///
    /// # Panics
    /// If `work` does, or if the process has given up the privileges that made the namespace.
    pub fn run<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        on_a_thread(|| {
            self.enter().expect("whoever made a namespace can enter it");
            work()
        })
    }

    /// Moves the calling thread into this host, for good.
    pub fn enter(&self) -> io::Result<()> {
        let folder = getcwd().ok();
        // A thread may change its mounts only once it has a root and a working folder of its own.
        unshare(CloneFlags::CLONE_FS)?;
        Ok(self.0.join(folder.as_deref())?)
    }

    /// A command that runs inside this host, and is killed if the thread that starts it ends.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let (descriptors, folder, parent) = (Arc::clone(&self.0), getcwd().ok(), getpid());
        let mut command = Command::new(program);
        let prepare = move || {
            descriptors.join(folder.as_deref())?;
            set_pdeathsig(Signal::SIGKILL)?;
            if getppid() == parent { Ok(()) } else { Err(Errno::ESRCH.into()) }
        };
        // SAFETY: between fork and exec the closure makes plain system calls and takes no lock.
        unsafe { command.pre_exec(prepare) };
        command
    }

    /// Starts a program in the background, inside this host.
    pub fn spawn(&self, program: impl AsRef<OsStr>, arguments: &[&str]) -> Result<Process> {
        let mut command = self.command(program);
        command.args(arguments);
        Process::spawn(command)
    }

    /// Runs a program to its end, inside this host, and returns what it printed. It must succeed.
    pub fn output(&self, program: impl AsRef<OsStr>, arguments: &[&str]) -> Result<String> {
        super::stdout_of(self.command(program).args(arguments))
    }

    /// Sets a key under `/proc/sys`, such as `net/ipv4/ip_forward`.
    pub fn sysctl(&self, key: &str, value: &str) -> Result<()> {
        // Any other key would be the machine's own.
        ensure!(key.starts_with("net/"), "{key} is not a setting of a network namespace");
        self.write(&format!("/proc/sys/{key}"), value)
    }

    /// Reads a file as this host sees it, such as `/sys/class/net/eth0/mtu`.
    pub fn read(&self, path: &str) -> Result<String> {
        self.run(|| fs::read_to_string(path)).with_context(|| format!("cannot read {path}"))
    }

    /// Writes a file as this host sees it. What is under `/run` goes away with the host.
    pub fn write(&self, path: &str, contents: &str) -> Result<()> {
        self.run(|| fs::write(path, contents)).with_context(|| format!("cannot write {path}"))
    }

    /// Makes the kernel look to this host like one built without BTF, as a router's often is.
    ///
    /// The eBPF loader parses all of the kernel's BTF if it finds any, although no program needs it. A test
    /// that hides it saves about a tenth of each start of a daemon.
    pub fn hide_kernel_btf(&self) -> Result<()> {
        let (tmpfs, none) = (Some("tmpfs"), None::<&str>);
        match self.run(|| mount(tmpfs, KERNEL_BTF, tmpfs, MsFlags::MS_RDONLY, none)) {
            Err(Errno::ENOENT) => Ok(()),
            hidden => hidden.context("cannot hide the kernel's BTF from the lab"),
        }
    }

    /// Takes back [`hide_kernel_btf`](Self::hide_kernel_btf).
    pub(super) fn show_kernel_btf(&self) -> Result<()> {
        match self.run(|| umount2(KERNEL_BTF, MntFlags::MNT_DETACH)) {
            Err(Errno::ENOENT) => Ok(()),
            shown => shown.context("cannot show the kernel's BTF to the lab"),
        }
    }

    pub(crate) fn network_descriptor(&self) -> BorrowedFd<'_> {
        self.0.network.as_fd()
    }

    pub(crate) fn mounts_descriptor(&self) -> BorrowedFd<'_> {
        self.0.mounts.as_fd()
    }
}

impl Descriptors {
    fn join(&self, folder: Option<&std::path::Path>) -> nix::Result<()> {
        setns(&self.network, CloneFlags::CLONE_NEWNET)?;
        setns(&self.mounts, CloneFlags::CLONE_NEWNS)?;
        // Joining moves to the root, which will do if the host's own mounts hide the old folder.
        let _ = folder.map(chdir);
        Ok(())
    }
}

pub fn require_root() -> Result<()> {
    let held = caps::read(None, CapSet::Effective)?;
    ensure!(
        held.contains(&Capability::CAP_SYS_ADMIN) && held.contains(&Capability::CAP_NET_ADMIN),
        "a lab needs root, for its network namespaces: run this command with sudo"
    );
    Ok(())
}

/// A fresh sysfs shows this namespace's interfaces. The others hide the machine's own gateway,
/// if it has one, and take every pin and file with them when the namespace ends.
fn mount_private_file_systems() -> Result<()> {
    let none = None::<&str>;
    mount(none, "/", none, MsFlags::MS_REC | MsFlags::MS_PRIVATE, none)
        .context("cannot make the lab's mounts private")?;
    for (kind, target, options) in [
        ("sysfs", "/sys", None),
        ("bpf", "/sys/fs/bpf", Some("mode=700")),
        ("tmpfs", "/run", Some("mode=755")),
    ] {
        mount(Some(kind), target, Some(kind), MsFlags::empty(), options)
            .with_context(|| format!("cannot mount {kind} on the lab's {target}"))?;
    }
    for installed in ["/etc/portgate", "/var/lib/portgate"] {
        if fs::exists(installed)? {
            mount(Some("tmpfs"), installed, Some("tmpfs"), MsFlags::empty(), Some("mode=755"))
                .with_context(|| format!("cannot hide {installed} from the lab"))?;
        }
    }
    Ok(())
}

/// With no syslog in reach, daemons such as miniupnpd write each line to the console (`LOG_CONS`).
/// A serial one slows them down, and its interrupts can stall the machine.
fn hide_console() -> Result<()> {
    let none = None::<&str>;
    match mount(Some("/dev/null"), "/dev/console", none, MsFlags::MS_BIND, none) {
        Err(Errno::ENOENT) => Ok(()),
        hidden => hidden.context("cannot hide /dev/console from the lab"),
    }
}

fn on_a_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| scope.spawn(work).join()).unwrap_or_else(|cause| panic::resume_unwind(cause))
}
