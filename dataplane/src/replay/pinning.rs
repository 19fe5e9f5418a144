//! Keeps workers apart when there is one for each CPU.
//!
//! Workers wake each other, so the scheduler may stack them on one CPU, where they only take turns. With CPUs to
//! spare it has no reason to, and knows better which are free.

/// Pins the calling thread, which is this one of so many workers. If that fails, it merely stays free.
#[cfg(target_os = "linux")]
pub fn pin(worker: usize, workers: usize) {
    use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
    let this_thread = nix::unistd::Pid::from_raw(0);
    let Ok(allowed) = sched_getaffinity(this_thread) else { return };
    let cpus = Vec::from_iter((0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true)));
    let mut own = CpuSet::new();
    if cpus.len() == workers && own.set(cpus[worker]).is_ok() {
        let _ = sched_setaffinity(this_thread, &own);
    }
}

#[cfg(not(target_os = "linux"))]
pub fn pin(_worker: usize, _workers: usize) {}
