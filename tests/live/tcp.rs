//! Real protocols between hosts that keep veth's default offloads.

use std::io::ErrorKind;
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::time::Duration;

use nix::sys::socket::{setsockopt, sockopt};
use tagline_testkit::netns::{PATIENCE, available, command};

use crate::lan::{Lan, WIRE, count, echo};

on_each_io!(
    ping_and_iperf3_pass_and_a_blocked_port_does_not,
    addresses_and_ports_are_rewritten,
    udp_that_the_sender_left_unsegmented_arrives_in_parts,
);

fn ping_and_iperf3_pass_and_a_blocked_port_does_not(io: &str) {
    let lan = Lan::new();
    let offloads = lan.h1.run("ethtool -k eth0");
    assert!(offloads.contains("tx-checksumming: on") && offloads.contains("tcp-segmentation-offload: on"));
    let mut switch = lan.start(io, &format!("not dstPort = 22; ({WIRE})"));
    switch.says(if io == "packet" { "1@2 on p2: AF_PACKET" } else { "1@2 on p2: AF_XDP (native mode, copy" });

    lan.h1.run("ping -c 3 -i 0.01 -w 60 10.0.0.2");
    let server = lan.h2.spawn(&mut command("iperf3 --server --one-off --forceflush"));
    server.stdout.wait_for("listening", 1);
    lan.h1.run("timeout 60 iperf3 --client 10.0.0.2 --bytes 16M");

    let listener = lan.h2.enter(|| TcpListener::bind("10.0.0.2:22")).unwrap();
    let dial = || TcpStream::connect_timeout(&"10.0.0.2:22".parse().unwrap(), Duration::from_millis(100));
    assert_eq!(lan.h1.enter(dial).unwrap_err().kind(), ErrorKind::TimedOut);
    switch.wait_for_counters(|counters| count(&counters["dropped"]) > 0);
    listener.set_nonblocking(true).unwrap();
    assert!(listener.accept().is_err());

    let counters = switch.stop();
    assert_eq!(counters["ports"]["1@1"]["io"], io);
    assert!(count(&counters["ports"]["1@2"]["sent"]) > (8 << 20) / 1500);
    assert_eq!(switch.process.stderr.text().contains("`ethtool -K INTERFACE tx off`"), io == "afxdp");
}

fn addresses_and_ports_are_rewritten(io: &str) {
    let lan = Lan::new();
    lan.h1.run("ip address add fd00::1/64 dev eth0 nodad");
    lan.h2.run("ip address add fd00::2/64 dev eth0 nodad");
    lan.h1.run("ip link set eth0 address 02:00:00:00:01:01");
    lan.h2.run("ip link set eth0 address 02:00:00:00:01:02");
    lan.h1.run("ip neighbour add fd00::99 lladdr 02:00:00:00:01:02 dev eth0");
    lan.h2.run("ip neighbour add fd00::1 lladdr 02:00:00:00:01:01 dev eth0");
    let mut switch = lan.start(
        io,
        "port = 1; ip4Src := 10.0.0.77; ip4Dst := 10.0.0.2; ip6Dst := fd00::2; dstPort := 8080; port := 2
       + port = 2; ip4Dst := 10.0.0.1; ip4Src := 10.0.0.99; ip6Src := fd00::99; srcPort := 80; port := 1",
    );
    assert_eq!(echo(&lan.h1, "10.0.0.99:80", &lan.h2, "10.0.0.2:8080").ip().to_string(), "10.0.0.77");
    echo(&lan.h1, "[fd00::99]:80", &lan.h2, "[fd00::2]:8080");
    switch.stop();
}

fn udp_that_the_sender_left_unsegmented_arrives_in_parts(io: &str) {
    let lan = Lan::new();
    let _switch = lan.start(io, &format!("dstPort := 7; ({WIRE})"));
    let receiver = lan.h2.enter(|| UdpSocket::bind("10.0.0.2:7")).unwrap();
    receiver.set_read_timeout(Some(PATIENCE)).unwrap();
    let sender = lan.h1.enter(|| UdpSocket::bind("10.0.0.1:0")).unwrap();
    setsockopt(&sender, sockopt::UdpGsoSegment, &1001).unwrap();
    let data: Vec<u8> = (0..=255).cycle().take(9500).collect();
    sender.send_to(&data, "10.0.0.2:9").unwrap();
    for part in data.chunks(1001) {
        let mut buffer = [0; 2000];
        let length = receiver.recv(&mut buffer).unwrap();
        assert_eq!(&buffer[..length], part);
    }
}

#[test]
fn tcp_inside_a_tunnel_is_segmented() {
    if !available() {
        return;
    }
    for checksum in ["udpcsum", "noudpcsum"] {
        let lan = Lan::new();
        for (host, own, other) in [(&lan.h1, 1, 2), (&lan.h2, 2, 1)] {
            host.run(&format!(
                "ip link add vx up type vxlan id 5 dstport 4789 remote 10.0.0.{other} dev eth0 {checksum}"
            ));
            host.run(&format!("ip address add 10.5.0.{own}/24 dev vx"));
        }
        let mut switch = lan.start("packet", WIRE);
        echo(&lan.h1, "10.5.0.2:80", &lan.h2, "10.5.0.2:80");
        assert_eq!(switch.stop()["ports"]["1@1"]["unreadable"], 0);
    }
}
