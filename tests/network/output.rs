//! Every command's output, where the pipe is closed or the disk is full.

use crate::sandbox::{Sandbox, find_tool, random_records};

const POLICY: &str = "switch var bytes = 0 policy bytes += length; port := 2 check reach(true, true)";
const COMMANDS: [&str; 10] = [
    "compile p.kat",
    "compile p.kat --format json",
    "compile p.kat --format ovs",
    "compile p.kat --format dot",
    "check p.kat",
    "check p.kat --json",
    "check s.nkpl",
    "trace p.kat in.pcap",
    "replay p.kat in.pcap",
    "replay p.kat in.pcap --json",
];
/// Makes descriptor 3 a pipe that nobody reads.
const CLOSED_PIPE: &str = "exec 3> >(true); wait $!";

fn sandbox() -> Sandbox {
    let sandbox = Sandbox::with_input(POLICY, &random_records(200));
    sandbox.write("s.nkpl", "print ⊤ graphviz \"a\" δ");
    sandbox
}

#[test]
fn a_closed_pipe_ends_quietly_and_a_full_one_is_a_fault() {
    let sandbox = sandbox();
    for command in COMMANDS {
        let (_, usual) = sandbox.expect(0, &format!("\"$TAGLINE\" {command}"));
        assert_eq!(sandbox.expect(0, &format!("{CLOSED_PIPE}; \"$TAGLINE\" {command} >&3")).1, usual);
        let (_, log) = sandbox.expect(1, &format!("\"$TAGLINE\" {command} >/dev/full"));
        assert!(log.contains("No space left"), "{command}: {log}");
    }
}

#[test]
fn a_controller_outlives_its_log() {
    let sandbox = sandbox();
    for log in ["&3", "/dev/full"] {
        let (report, _) = sandbox.expect(
            0,
            &format!(
                "{CLOSED_PIPE}; \"$TAGLINE\" control p.kat --listen 127.0.0.1:0 --socket s --json 2>{log} &
                 until \"$TAGLINE\" status --socket s &>/dev/null; do kill -0 $!; sleep 0.05; done
                 kill $!; wait $!"
            ),
        );
        assert!(report.contains("variables"), "{report}");
    }
}

#[test]
fn a_full_disk_is_a_fault_that_spoils_neither_the_state_nor_the_next_run() {
    const UNSHARE: [&str; 7] = ["-rm", "mount", "-t", "tmpfs", "tmpfs", "/tmp", "--no-mtab"];
    if find_tool(&["unshare"], &UNSHARE).is_none() {
        return;
    }
    let sandbox = sandbox();
    sandbox.write(
        "steps",
        r#"mkdir disk; mount -t tmpfs -o size=256k tmpfs disk
        each() {
          for command in "replay p.kat in.pcap --out disk/r" "replay p.kat in.pcap --state disk/state" \
                         "check p.kat --out disk/c" "check s.nkpl --out disk/n"; do
            "$TAGLINE" $command >/dev/null; echo -n "$? "
          done
        }
        "$TAGLINE" replay p.kat in.pcap --state disk/state >/dev/null; cp disk/state before
        cat /dev/zero >disk/filler 2>/dev/null
        each; cmp disk/state before; rm disk/filler; each"#,
    );
    let (statuses, log) = sandbox.expect(0, "unshare -rm bash steps");
    assert_eq!((&*statuses, log.matches("No space left").count()), ("1 1 1 1 0 0 0 0 ", 4), "{log}");
}
