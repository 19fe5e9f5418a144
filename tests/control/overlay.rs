//! Half way through an update, the overlay and the old flows together already do what the new flows will.

use std::collections::BTreeMap;

use tagline_compiler::{Field, Location, Options, Program};
use tagline_testkit::netns::eventually;
use tagline_testkit::{Grammar, Rng, random_policy, random_whole_frame};

use crate::rig::Rig;
use crate::traffic::three_in_a_row;

const HOST_PORTS: [(u64, u32); 8] = [(1, 1), (1, 3), (1, 4), (2, 3), (2, 4), (3, 2), (3, 3), (3, 4)];

/// What leaves by each host's port, once nothing moves any more.
fn outcome(rig: &Rig, frames: &[Vec<u8>]) -> BTreeMap<(u64, u32), Vec<Vec<u8>>> {
    for burst in frames.chunks(4) {
        rig.ovs.inject("s1", 1, burst);
        // Each answer takes a turn of the loop that also forwards.
        let counters = || [(); 3].map(|()| rig.ovs.appctl("dpctl/show -s"));
        eventually(|| counters().windows(2).all(|pair| pair[0] == pair[1]).then_some(())).unwrap();
    }
    let sent = |(switch, port)| {
        let mut frames = rig.ovs.sent(&format!("s{switch}"), port);
        frames.sort();
        ((switch, port), frames)
    };
    HOST_PORTS.map(sent).into()
}

#[test]
fn random_policies_mean_the_same_through_the_overlay() {
    let Some(rig) = three_in_a_row("OpenFlow13") else { return };
    let fields = vec![Field::VlanId, Field::EthDst, Field::Ip4Dst, Field::IpProto, Field::DstPort];
    let grammar = Grammar { fields, has_sinks: false, has_locals: false, ..Grammar::stateless() };
    let (mut two_phased, mut delivered) = (0, 0);
    for seed in 0..6 {
        let mut rng = Rng::with_seed(seed);
        let random = random_policy(&mut rng, &grammar).text;
        let random = random.split_once("policy").unwrap().1;
        // Frames only move on, so none loops. The update adds a copy of some, at every switch.
        let policy = |more: &str| {
            format!(
                "topology {{ link 1@2 -- 2@1 link 2@2 -- 3@1 }}
                 policy port = 1; (({random}); not port = 1 + port := 2 + {more})"
            )
        };
        let change = ["ipProto = 17", "ever(start and ethTyp = 0x800)"][seed as usize % 2];
        let (old, new) = (policy("drop"), policy(&format!("{change}; ethSrc := 9; port := 3")));
        let network = Program::parse("p.kat", &new, &Options::default()).unwrap().compile().unwrap();
        let fits = |frame: &Vec<u8>| {
            let has_two_tags =
                [12, 16].iter().all(|&at| matches!(frame[at..at + 2], [0x81, 0] | [0x88, 0xa8]));
            let has_reserved_id = u16::from_be_bytes([frame[14], frame[15]]) & 0xfff >= 4090;
            !has_two_tags && !has_reserved_id && network.follow(Location::new(1, 1), frame).steps.len() < 8
        };
        let frames =
            std::iter::repeat_with(|| random_whole_frame(&mut rng)).filter(|frame| frame.len() >= 18);
        let frames: Vec<_> = frames.take(100).filter(fits).collect();

        rig.control(&old, 3, "--settle 0.02").stop();
        let halted = rig.control(&old, 3, "--settle 0.5");
        halted.start_reload(&new);
        let has_entrances = |number| rig.flows(number).iter().any(|flow| flow.contains("cookie=0x7a616"));
        let is_entered =
            eventually(|| ((1..=3).all(has_entrances) || halted.log().contains("reloaded")).then_some(()));
        assert!(is_entered.is_some(), "{new}");
        halted.kill();
        // On a slow machine the update may have gone further, or even be on its way out of the overlay.
        two_phased += usize::from((1..=3).all(has_entrances));
        let half_way = outcome(&rig, &frames);
        rig.control(&new, 3, "--settle 0.02").stop();
        assert!(half_way == outcome(&rig, &frames), "{new}");
        delivered += half_way.values().map(Vec::len).sum::<usize>();
    }
    assert!(two_phased > 0 && delivered > 300, "{two_phased} {delivered}");
}
