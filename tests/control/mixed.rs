//! Software switches and Open vSwitch in one network, joined by veth pairs.

use tagline_testkit::netns::{Namespace, Tap};

use crate::rig::{Controller, Rig};
use crate::state::{answer, call};
use crate::traffic::{numbered, read_stamps, stamping, under_traffic};

struct Row {
    rig: Rig,
    hosts: Namespace,
    /// The software switch's `--port` arguments.
    ports: String,
    /// The switches that are Open vSwitch's.
    remote: Vec<u64>,
}

impl Row {
    /// Switches 1 to 3 in a row. Port `P` of switch `S` is `pSP`, and its host's end is `hSP`.
    fn new(remote: &[u64]) -> Option<Self> {
        let rig = Rig::for_interfaces()?;
        let (hosts, mut ports) = (Namespace::new(), String::new());
        rig.ovs.vsctl("set Open_vSwitch . other_config:flow-limit=0");
        for (left, right) in [("p12", "p21"), ("p22", "p31")] {
            rig.namespace.join(left, &rig.namespace, right, "mtu 1504");
        }
        for place in [11, 13, 32, 33] {
            rig.namespace.join(&format!("p{place}"), &hosts, &format!("h{place}"), "");
        }
        for &number in remote {
            rig.ovs.add_bridge(&format!("s{number}"), number, []);
            rig.listen(number, "OpenFlow13");
        }
        for (switch, port) in [(1, 1), (1, 2), (1, 3), (2, 1), (2, 2), (3, 1), (3, 2), (3, 3)] {
            if remote.contains(&switch) {
                rig.ovs.attach(&format!("s{switch}"), port, &format!("p{switch}{port}"));
            } else {
                ports += &format!(" --port {switch}@{port}=p{switch}{port}");
            }
        }
        Some(Self { rig, hosts, ports, remote: remote.into() })
    }

    fn start(&self, policy: &str, more: &str) -> Controller<'_> {
        let arguments = format!("{} --io packet --listen 127.0.0.1:7100 --json {more}", self.ports);
        let controller = self.rig.launch(policy, "switch", &arguments);
        controller.says("listening");
        for number in &self.remote {
            self.rig.ovs.vsctl(&format!("set-controller s{number} tcp:127.0.0.1:7100"));
        }
        controller.process.stderr.wait_for("is in step", self.remote.len());
        controller
    }

    fn host(&self, place: u32) -> Tap {
        self.hosts.tap(&format!("h{place}"))
    }
}

const MIXES: [&[u64]; 2] = [&[2], &[1, 3]];

#[test]
fn each_reads_the_others_tags() {
    for remote in MIXES {
        let Some(row) = Row::new(remote) else { return };
        let controller = row.start(&(stamping(1, true) + " + port = 1; port := query(\"hops\")"), "");
        // Only a tag tells the last switch where a frame entered.
        for (number, from, to) in [(1, 11, 32), (2, 13, 33), (3, 11, 32)] {
            let far = row.host(to);
            row.host(from).send(&numbered(number));
            assert_eq!(read_stamps(&far.receive()), (number, 1));
        }
        row.rig.ovs.settle();
        let hops = &controller.stop()["queries"]["hops"];
        assert_eq!([&hops["packets"], &hops["bytes"]], [8, 8 * numbered(0).len()]);
    }
}

#[test]
fn software_switches_take_part_in_updates() {
    for remote in MIXES {
        let Some(row) = Row::new(remote) else { return };
        let (controller, near, far) =
            (row.start(&stamping(1, false), "--settle 0.1"), row.host(11), row.host(32));
        let send = |frames: &[Vec<u8>]| frames.iter().for_each(|frame| near.send(frame));
        let versions = under_traffic(
            send,
            || std::iter::from_fn(|| far.try_receive()).collect(),
            |progress| {
                for version in 2..8 {
                    controller.reload(&stamping(version, version % 4 >= 2), "in two phases");
                    progress.let_some_pass();
                }
            },
        );
        assert_eq!(versions, Vec::from_iter(1..8));
    }
}

#[test]
fn an_update_outlasts_the_loss_of_a_switch() {
    for remote in MIXES {
        let Some(row) = Row::new(remote) else { return };
        let controller = row.start(&stamping(1, false), "-v --settle 0.6 --wait 600");
        let (near, far) = (row.host(11), row.host(32));
        let send = |frames: &[Vec<u8>]| frames.iter().for_each(|frame| near.send(frame));
        let redirect = |target| row.rig.ovs.vsctl(&format!("set-controller s{} {target}", remote[0]));
        let versions = under_traffic(
            send,
            || std::iter::from_fn(|| far.try_receive()).collect(),
            |progress| {
                for (round, phase) in [(1, "send the affected traffic"), (2, "change the policy's flows")] {
                    let earlier = controller.log().matches(phase).count();
                    controller.start_reload(&stamping(round as u16 + 1, round == 2));
                    controller.process.stderr.wait_for(phase, earlier + 1);
                    // A bridge with no controller to call would flush its flows.
                    redirect("tcp:127.0.0.1:7999");
                    controller.process.stderr.wait_for("is disconnected", round);
                    progress.let_some_pass();
                    redirect("tcp:127.0.0.1:7100");
                    controller.process.stderr.wait_for("reloaded", round);
                }
            },
        );
        assert_eq!(versions.last(), Some(&3));
        controller.says("the update is interrupted");
        assert!(!controller.log().contains("mixture"));
    }
}

#[test]
fn both_kinds_share_one_state() {
    // The first switch learns, and the last one asks.
    let policy = |more: &str| {
        format!(
            "network var hops = 0
            topology {{ link 1@2 -- 2@1  link 2@2 -- 3@1 }}
            policy hops += 1; (port = 1; port := 2 {more}
              + port = 2 and (not switch = 3 or seen(y: y.switch = 1 and y.port = 1 and y.ip4Dst = ip4Src)); port := 1)"
        )
    };
    for remote in [&[1][..], &[3]] {
        let Some(row) = Row::new(remote) else { return };
        let controller = row.start(&policy(""), "--socket status --settle 0.05");
        let (inside, outside) = (row.host(11), row.host(32));
        for address in 0..6 {
            if address == 3 {
                controller.reload(&policy("+ port = 1; port := query(\"out\")"), "in two phases");
            }
            outside.send(&answer(address + 100));
            inside.send(&call(address));
            assert_eq!(outside.receive(), call(address));
            outside.send(&answer(address));
            assert_eq!(inside.receive(), answer(address));
        }
        let report = controller.sync();
        assert_eq!([&report["facts"], &report["to_controller"], &report["variables"]["hops"]], [6, 6, 6 * 7]);
        assert_eq!(report["queries"]["out"]["packets"], 9);
    }
}
