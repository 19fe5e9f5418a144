//! TLS between the controller and Open vSwitch, with certificates made as the manual says.

use tagline_testkit::netns::command;

use crate::rig::{Rig, WIRE, udp};

fn openssl(rig: &Rig, name: &str, more: &str) {
    let line = format!(
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name} -keyout {name}.key -out {name}.pem {more}"
    );
    let output = command(&line).current_dir(&rig.folder).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

/// The switch's certificate is signed by `signer`, and the controller trusts `ca`.
fn rig_with_certificates(signer: &str) -> Option<Rig> {
    let rig = Rig::new()?;
    ["ca", "stranger"].into_iter().for_each(|authority| openssl(&rig, authority, ""));
    for (name, signer) in [("controller", "ca"), ("switch", signer)] {
        let leaf = "-addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1";
        openssl(&rig, name, &format!("-CA {signer}.pem -CAkey {signer}.key {leaf}"));
    }
    let folder = rig.folder.path().display();
    rig.ovs.vsctl(&format!("set-ssl {folder}/switch.key {folder}/switch.pem {folder}/ca.pem"));
    rig.ovs.add_bridge("s1", 1, 1..=4);
    Some(rig)
}

const TLS: &str = "--tls-cert controller.pem --tls-key controller.key --tls-ca ca.pem";
const WAYS: [(&str, &str); 2] =
    [("--listen 0.0.0.0:7100", "ssl:127.0.0.1:7100"), ("--connect 127.0.0.1:7001", "pssl:7001:127.0.0.1")];

#[test]
fn either_side_may_call() {
    for (arguments, target) in WAYS {
        let Some(rig) = rig_with_certificates("ca") else { return };
        let rows: String = (1..2000).map(|mac| format!("ethDst = {mac} -> port := 3,")).collect();
        let controller = rig.launch(
            &format!("first {{ {rows} true -> {WIRE}, }}"),
            "control",
            &format!("{arguments} {TLS}"),
        );
        rig.ovs.vsctl(&format!("set-controller s1 {target}"));
        controller.says("switch 1 is in step");
        assert_eq!(rig.fate(1, 1, &udp(9)), [2]);
        assert!(controller.reload(WIRE, "in place") >= 1999);
        assert!(!controller.log().contains("beyond loopback"));
    }
}

#[test]
fn a_switch_from_another_authority_is_refused() {
    for (arguments, target) in WAYS {
        let Some(rig) = rig_with_certificates("stranger") else { return };
        let controller = rig.launch(WIRE, "control", &format!("{arguments} {TLS}"));
        rig.ovs.vsctl(&format!("set-controller s1 {target}"));
        controller.says("UnknownIssuer");
        assert_eq!(rig.flows(1), [""; 0]);
    }
}
