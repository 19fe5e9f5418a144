//! The files that differ inside the lab. All are mounts that only the lab sees, held in memory.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::{env, io};

use nix::mount::MsFlags;
use nix::unistd::sethostname;
use tracing::{debug, warn};

use super::plan::Plan;
use super::system::Context;
use crate::failure::Failure;

/// The lab's own files. A process that sees this folder is in a lab.
pub const FOLDER: &str = "/run/tagline-lab";
/// Holds `tagline`, for the lab's `PATH`.
pub const PROGRAMS: &str = "/run/tagline-lab/bin";
/// The hosts' network namespaces, where `ip netns` finds them too.
pub const NAMESPACES: &str = "/run/netns";

const HOSTNAME: &str = "tagline-lab";
/// What the lab does not share of the machine's `/run`. nscd would answer from the machine's `/etc/hosts`.
const UNSHARED: [&str; 4] = ["tagline-lab", "netns", "nscd", "openvswitch"];
const NONE: Option<&str> = None;

pub fn mount(plan: &Plan) -> Result<(), Failure> {
    let program = env::current_exe().trying_to("find this program")?;
    keep_mounts_inside()?;
    mount_new("proc", "/proc", NONE).trying_to("mount /proc")?;
    show_interfaces();
    replace_run().trying_to("mount /run")?;
    [PROGRAMS, NAMESPACES]
        .into_iter()
        .try_for_each(fs::create_dir_all)
        .and_then(|()| symlink(program, Path::new(PROGRAMS).join("tagline")))
        .trying_to(format_args!("fill {FOLDER}"))?;
    sethostname(HOSTNAME).trying_to("name the lab")?;
    if let Err(error) = name_hosts(plan) {
        warn!("hosts will not know each other's names: cannot cover /etc/hosts: {error}");
    }
    Ok(())
}

pub fn namespace(host: &str) -> PathBuf {
    Path::new(NAMESPACES).join(host)
}

/// Stops what is mounted in a new mount namespace from showing in the one that it was copied from.
pub fn keep_mounts_inside() -> Result<(), Failure> {
    nix::mount::mount(NONE, "/", NONE, MsFlags::MS_REC | MsFlags::MS_SLAVE, NONE)
        .trying_to("keep the lab's mounts to itself")
}

/// Makes `/sys/class/net` list the interfaces of this process's network namespace, where the kernel allows it.
pub fn show_interfaces() {
    if let Err(error) = mount_new("sysfs", "/sys", NONE) {
        debug!("/sys stays as it was: {error}");
    }
}

pub fn bind(source: &Path, target: &Path) -> io::Result<()> {
    Ok(nix::mount::mount(Some(source), target, NONE, MsFlags::MS_BIND | MsFlags::MS_REC, NONE)?)
}

fn mount_new(kind: &str, target: &str, options: Option<&str>) -> nix::Result<()> {
    nix::mount::mount(Some(kind), target, Some(kind), MsFlags::MS_NOSUID | MsFlags::MS_NODEV, options)
}

/// Gives the lab a `/run` that it can add to, with the machine's entries in it.
fn replace_run() -> io::Result<()> {
    let covered = File::open("/run")?;
    mount_new("tmpfs", "/run", Some("mode=755"))?;
    for entry in fs::read_dir(format!("/proc/self/fd/{}", covered.as_raw_fd()))? {
        let entry = entry?;
        if !UNSHARED.iter().any(|name| entry.file_name() == *name)
            && let Err(error) = share(&entry)
        {
            debug!("the lab goes without /run/{}: {error}", entry.file_name().display());
        }
    }
    Ok(())
}

fn share(entry: &fs::DirEntry) -> io::Result<()> {
    let (source, target) = (entry.path(), Path::new("/run").join(entry.file_name()));
    match entry.file_type()? {
        kind if kind.is_symlink() => return symlink(fs::read_link(source)?, target),
        kind if kind.is_dir() => fs::create_dir(&target)?,
        _ => fs::write(&target, "")?,
    }
    bind(&source, &target)
}

fn name_hosts(plan: &Plan) -> io::Result<()> {
    let lines = plan.hosts.iter().filter_map(|host| Some(format!("{} {}\n", host.ip?, host.name)));
    cover("hosts", &format!("{}127.0.0.1 localhost {HOSTNAME}\n::1 localhost\n", String::from_iter(lines)))?;
    // No name server can be reached, and a resolver on the machine knows nothing of the lab.
    let Ok(sources) = fs::read_to_string("/etc/nsswitch.conf") else { return Ok(()) };
    let others = sources.lines().filter(|line| !line.trim_start().starts_with("hosts:"));
    cover("nsswitch.conf", &Vec::from_iter(others.chain(["hosts: files\n"])).join("\n"))
}

/// Hides a file in `/etc` behind another.
fn cover(name: &str, content: &str) -> io::Result<()> {
    let own = Path::new(FOLDER).join(name);
    fs::write(&own, content)?;
    bind(&own, &Path::new("/etc").join(name))
}
