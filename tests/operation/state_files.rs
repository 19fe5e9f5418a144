//! `--state FILE`, through `replay`.

use std::fs;

use crate::{assert_has, firewall};

#[test]
fn a_second_run_goes_on_from_the_first() {
    let sandbox = firewall(5);
    assert_eq!(sandbox.json("replay 2=answers.pcap --state s")["dropped"], 6);
    sandbox.json("replay calls.pcap --state s");
    assert_eq!(sandbox.json("replay 2=answers.pcap --state s")["outputs"]["1@1"], 5);
    assert_eq!(sandbox.json("replay calls.pcap --state s")["variables"]["bytes@1"], 1000);
    assert_eq!(sandbox.expect(0, "ls -A; stat -c %a s").0, "answers.pcap\ncalls.pcap\np.kat\ns\n600\n");
}

#[test]
fn the_file_is_the_same_for_any_number_of_threads() {
    firewall(3000).expect(0, "replay calls.pcap --state a; replay calls.pcap --state b --threads 2; cmp a b");
}

#[test]
fn a_save_keeps_links_and_permissions() {
    let sandbox = firewall(1);
    let line = "mkdir d; ln -s d/s link; replay calls.pcap --state link >&2; chmod 640 d/s
                replay calls.pcap --state link >&2; readlink link; stat -c %a d/s";
    assert_eq!(sandbox.expect(0, line).0, "d/s\n640\n");
    assert_eq!(sandbox.json("replay calls.pcap --state d/s")["variables"]["bytes@1"], 300);
}

#[test]
fn a_file_that_cannot_be_used_is_left_as_it_is() {
    let sandbox = firewall(5);
    sandbox.json("replay calls.pcap --state good");
    for (make, message) in [
        ("head -c -5 good > s", "damaged: it ends early"),
        (": > s", "damaged: it is empty"),
        ("sed 's/500/501/' good > s", "damaged: its checksum is wrong"),
        ("sed '1s/1/7/' good > s", "format version 7"),
        ("cp calls.pcap s", "not a state file"),
        ("cp good s; chmod 400 s", "read-only"),
    ] {
        sandbox.expect(0, make);
        let before = fs::read(sandbox.path("s")).unwrap();
        sandbox.refuses("replay calls.pcap --state s", message);
        assert_eq!(fs::read(sandbox.path("s")).unwrap(), before, "{make}");
    }
    sandbox.refuses("replay calls.pcap --state ./p.kat", "also uses it");
    sandbox.refuses("ln calls.pcap same; replay calls.pcap --state same", "also uses it");
    sandbox.refuses("mkfifo fifo; replay calls.pcap --state fifo", "not a regular file");
    sandbox.refuses("mkdir d; replay calls.pcap --state d", "not a regular file");
    sandbox.refuses("replay calls.pcap --state missing/s", "No such file");
}

#[test]
fn what_another_policy_has_no_place_for_is_set_aside() {
    let sandbox = firewall(5);
    sandbox.json("replay calls.pcap --state s");
    sandbox.write("q.kat", "switch var bytes = 0 policy bytes += 1; port := 2");
    let (report, log) =
        sandbox.expect(0, "cp s before; touch s.1; $TAGLINE replay q.kat calls.pcap --state s --json");
    assert_has(&report, &["\"bytes@1\"", "505"]);
    assert_has(
        &log,
        &["warning: s has 5 facts of `arrivals where port = 1; key ip4Dst`", "is kept in", "s.2"],
    );
    sandbox
        .expect(0, "cmp before s.2; $TAGLINE replay q.kat calls.pcap --state s; test ! -e s.3 -a ! -s s.1");
    assert_eq!(sandbox.json("replay 2=answers.pcap --state s.2")["outputs"]["1@1"], 5);
}

#[test]
fn a_lower_limit_loses_no_fact() {
    let sandbox = firewall(5);
    sandbox.json("replay calls.pcap --state s");
    assert_has(
        &sandbox.expect(0, "replay calls.pcap --state s --max-facts 2").1,
        &["5 facts", "all are kept"],
    );
    assert_eq!(sandbox.json("replay 2=answers.pcap --state s --max-facts 2")["outputs"]["1@1"], 5);
}

#[test]
fn a_save_that_fails_leaves_the_last_good_copy() {
    let sandbox = firewall(1000);
    sandbox.json("replay calls.pcap --state s --max-facts 1");
    let (_, log) = sandbox.expect(1, "cp s before; ulimit -f 1; replay calls.pcap --state s");
    assert_has(&log, &["cannot save the state"]);
    assert_eq!(sandbox.expect(0, "cmp s before; ls -A | grep -c tagline || true").0, "0\n");
}

#[test]
fn two_processes_cannot_share_a_file() {
    let sandbox = firewall(1);
    let line = "mkfifo in; exec 3<> in; head -c 24 calls.pcap >&3; ln -s s link
                $TAGLINE replay p.kat in --state s 3>&- & trap \"kill -9 $!; wait\" EXIT
                until grep -qs \"FLOCK.* $! \" /proc/locks; do kill -0 $!; sleep 0.01; done
                replay calls.pcap --state link";
    if cfg!(target_os = "linux") {
        sandbox.refuses(line, "another process keeps its state there");
        // The first was killed, and its lock went with it.
        assert_eq!(sandbox.json("replay calls.pcap --state s")["variables"]["bytes@1"], 100);
    }
}
