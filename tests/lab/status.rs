//! `tagline status` finds a lab from inside and from outside, and Prometheus from outside.

use tagline_testkit::metrics::scrape;

use crate::machine::{Machine, assert_has, finish};

on_each_switch!(status_finds_the_lab);

fn status_finds_the_lab(machine: Machine) {
    let script = r#"
        export XDG_RUNTIME_DIR=$PWD
        $LAB --metrics 9464 -- bash -ec 'touch started; until [ -e done ]; do sleep 0.02; done' & first=$!
        trap 'touch done' EXIT
        until [ -e started ]; do kill -0 $first; sleep 0.02; done
        $TAGLINE status | grep -F "(process $first)"
        echo ready >&2; until [ -e scraped ]; do sleep 0.02; done
        $LAB -- bash -ec 'tagline status --sync; tagline lab exec client tagline status --json' > inner
        grep -F "(process $first)" inner && exit 1
        cat inner; touch done; wait $first
        test -z "$(ls -A tagline)""#;
    let process = machine.namespace.spawn(&mut machine.command(script));
    process.stderr.wait_for("ready\n", 1);
    let metrics = std::panic::catch_unwind(|| machine.namespace.enter(|| scrape("127.0.0.1:9464")));
    machine.write("scraped", "");
    let (output, _) = finish(process, 0);
    assert!(metrics.unwrap().contains_key(r#"port_sent_packets_total{switch="rack",port="1"}"#));
    assert_has(&output, "p.kat:");
    assert_eq!(output.matches("tagline lab p.kat (process").count(), 2, "{output}");
    assert_has(&output, "\"queries\":");
}
