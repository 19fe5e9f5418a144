//! `tagline status` finds a lab from inside and from outside.

use crate::machine::{Machine, assert_has};

on_each_switch!(status_finds_the_lab);

fn status_finds_the_lab(machine: Machine) {
    let script = r#"
        export XDG_RUNTIME_DIR=$PWD
        $LAB -- bash -ec 'touch started; until [ -e done ]; do sleep 0.02; done' & first=$!
        trap 'touch done' EXIT
        until [ -e started ]; do kill -0 $first; sleep 0.02; done
        $TAGLINE status | grep -F "(process $first)"
        $LAB -- bash -ec 'tagline status --sync; tagline lab exec client tagline status --json' > inner
        grep -F "(process $first)" inner && exit 1
        cat inner; touch done; wait $first
        test -z "$(ls -A tagline)""#;
    let (output, _) = machine.expect(0, script);
    assert_eq!(output.matches("tagline lab p.kat (process").count(), 2, "{output}");
    assert_has(&output, "\"queries\":");
}
