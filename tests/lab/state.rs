//! A stateful firewall between real hosts.

use crate::machine::{Machine, assert_has};

on_each_switch!(the_first_ping_to_each_address_is_answered_and_none_from_outside);

fn the_first_ping_to_each_address_is_answered_and_none_from_outside(machine: Machine) {
    machine.write("p.kat", include_str!("../../examples/firewall.kat"));
    let setup = "mac=$(on outside cat /sys/class/net/eth0/address)
        printf 'address add 10.1.0.%s/32 dev eth0\n' {1..101} | on outside ip -batch -
        printf \"neighbour add 10.1.0.%s lladdr $mac dev eth0\n\" {1..101} | on inside ip -batch -
        knock() { on outside ping -c 1 -W $2 -I 10.1.0.$1 inside >/dev/null && echo $1 gets in || true; }";
    let script = "knock 1 0.2
        on inside bash -ec 'for n in {1..100}; do ping -c 1 -W 10 10.1.0.$n >/dev/null || echo $n is silent; done'
        knock 101 0.2
        tagline status --sync --json >status.json";
    assert_eq!(machine.run("--state state", &format!("{setup}\n{script}")).0, "");
    let report: serde_json::Value =
        serde_json::from_slice(&std::fs::read(machine.path("status.json")).unwrap()).unwrap();
    assert_eq!([&report["facts"], &report["to_controller"]], [100, 100]);

    let (said, log) = machine.run("--state state", &format!("{setup}\nknock 101 0.2; knock 7 10"));
    assert_eq!(said, "7 gets in\n");
    assert_has(&log, "100 held");
}
