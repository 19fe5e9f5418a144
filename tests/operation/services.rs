//! The systemd units' commands work for a user who has only the units' capabilities.

use tagline_testkit::netns::{self, Namespace, PATIENCE};

use crate::assert_has;
use crate::sandbox::Sandbox;

/// Does by hand what systemd does for the unit, in a /run of its own. The test's binary may be in root's home.
const SCRIPT: &str = r#"
mount -t tmpfs none /run
touch /run/binary; mount --bind "$TAGLINE" /run/binary
install -m 644 p.kat /run/p.kat
install -d -o 61234 -m 700 "/run/$NAME" /run/lasting; cd /run/lasting
ip link add one type veth peer name two
setpriv --reuid 61234 --regid 61234 --clear-groups --no-new-privs --inh-caps "$CAPS" --ambient-caps "$CAPS" \
  --bounding-set "$CAPS" sh -c "exec $START" >&2 &
until env -u XDG_RUNTIME_DIR "$TAGLINE" status 2>/dev/null; do kill -0 $!; sleep 0.02; done
kill $!; wait $!
"#;

/// Gives what root's `tagline status` prints, and the service's log.
fn run(name: &str, unit: &str, options: &str) -> (String, String) {
    let setting = |key: &str| unit.lines().find_map(|line| line.strip_prefix(key)).unwrap_or_default();
    assert_eq!(setting("AmbientCapabilities="), setting("CapabilityBoundingSet="));
    let capabilities = setting("AmbientCapabilities=").replace(' ', "").replace("CAP_", ",+").to_lowercase();
    let start = setting("ExecStart=").replace("/usr/bin/tagline", "/run/binary");
    let start = start.replace("%t", "/run").replace("%N", name);

    let sandbox = Sandbox::new("port := 2");
    let limit = PATIENCE.as_secs();
    let mut command = sandbox.command(&format!(r#"timeout {limit} unshare --mount bash -ec "$SCRIPT""#));
    command.envs([("SCRIPT", SCRIPT), ("NAME", name), ("START", &start), ("POLICY", "/run/p.kat")]);
    command.env("CAPS", format!("-all{capabilities}"));
    command.envs([("SWITCH_OPTIONS", options), ("CONTROL_OPTIONS", options)]);
    let run = Namespace::new().enter(|| command.output()).unwrap();
    let [status, log] = [run.stdout, run.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert!(run.status.success(), "{log}");
    (status, log)
}

#[test]
fn the_switch_needs_no_other_capability() {
    if netns::available() {
        let (io, kind) = if cfg!(feature = "afxdp") { ("afxdp", "AF_XDP") } else { ("packet", "AF_PACKET") };
        let unit = include_str!("../../packaging/tagline-switch.service");
        let (status, log) = run("tagline-switch", unit, &format!("--port 1=one --io {io}"));
        assert_has(&status, &["tagline switch /run/p.kat"]);
        assert_has(&log, &[&format!("port 1@1 on one: {kind}")]);
    }
}

#[test]
fn the_controller_needs_none() {
    if netns::available() {
        let unit = include_str!("../../packaging/tagline-control.service");
        assert!(unit.contains("\nCapabilityBoundingSet=\n"));
        assert_has(&run("tagline-control", unit, "").0, &["tagline control /run/p.kat"]);
    }
}
