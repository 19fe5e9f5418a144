//! The page of `--report`.

use std::fs;

use tagline_testkit::{pcap, shared};

use crate::sandbox::{Sandbox, WIRE, udp};

const TWO_SWITCHES: &str = "topology { switch near  switch far  link near@2 -- far@1 }
let web = dstPort = 80; port := 2
let dns = dstPort = 53; port := 3
let mail = dstPort = 25; port := 4
policy web + dns + mail";

fn sandbox(policy: &str, ports: &[u16]) -> Sandbox {
    Sandbox::with_input(policy, &pcap::records(ports.iter().map(|&port| udp(port))))
}

fn page(sandbox: &Sandbox) -> String {
    let page = fs::read_to_string(sandbox.path("r.html")).unwrap();
    for foreign in ["NaN", "inf ", "<script", "src=", "href=", "url(", "http:", "https:"] {
        assert!(!page.contains(foreign), "`{foreign}` is in:\n{page}");
    }
    page
}

/// The rows of a section's tables, each as the texts of its cells.
fn rows(page: &str, section: &str) -> Vec<String> {
    let section =
        page.split_once(&format!("id=\"{section}\"")).unwrap().1.split_once("</section>").unwrap().0;
    let texts = |row: &str| {
        let texts =
            row.split('<').filter_map(|part| Some(part.split_once('>')?.1)).filter(|text| !text.is_empty());
        Vec::from_iter(texts).join(" | ").replace("&gt;", ">")
    };
    section.lines().filter(|line| line.starts_with("<tr>")).map(texts).collect()
}

#[test]
fn it_has_each_links_traffic_and_each_rules_hits() {
    let sandbox = sandbox(TWO_SWITCHES, &[80, 80, 80, 53, 22].repeat(500));
    sandbox.expect(0, "replay in.pcap --loops 2 --threads 2 --report r.html");
    let (page, length) = (page(&sandbox), udp(80).len());
    let link =
        |thousands: usize, ends: &str| format!("{thousands},000 | {ends} | {},000", thousands * length);
    let used = [link(5, "outside | near@1"), link(3, "near@2 | far@1"), link(3, "far@2 | outside")];
    let others = [link(1, "near@3 | outside"), "0 | far@1 | near@2 | 0".into()];
    assert_eq!(rows(&page, "topology"), [&used[..], &others].concat());
    assert!(
        page.contains("<title>near → far: 3,000 packets") && page.contains("<title>far → near: 0 packets")
    );
    let busiest = rows(&page, "busiest");
    assert!(busiest[0].starts_with("3,000 | near | 0 | dstPort = 80 -> port := 2 | p.kat:2"), "{busiest:#?}");
    assert!(busiest.contains(&"1,000 | near | 0 | true -> drop".into()), "{busiest:#?}");
    assert!(page.contains("3 rules out of 6 matched no packet"));
    assert_eq!(rows(&page, "unused").last().unwrap(), "p.kat:4 | let mail = dstPort = 25; port := 4 | 2");
    let columns = page.lines().filter(|line| line.starts_with("<path class=\"column\""));
    let packets =
        columns.map(|line| line.rsplit_once(": ").unwrap().1.split(' ').next().unwrap().replace(',', ""));
    assert_eq!(packets.map(|count| count.parse::<u64>().unwrap()).sum::<u64>(), 5000);
}

#[test]
fn it_changes_no_other_result() {
    let sandbox = sandbox(TWO_SWITCHES, &[80, 53, 80, 22]);
    let [plain, with] = ["--out a", "--out b --report b/r.html"]
        .map(|flags| sandbox.json(&format!("replay in.pcap {flags}")));
    assert_eq!([&plain["outputs"], &plain["links"]], [&with["outputs"], &with["links"]]);
    fs::remove_file(sandbox.path("b/r.html")).unwrap();
    assert_eq!(sandbox.files("a"), sandbox.files("b"));
}

#[test]
fn users_names_stay_text() {
    let sandbox = sandbox("topology \"net.gml\"\npolicy port := query(\"</code><b>&\") # <b>", &[80]);
    sandbox.write(
        "net.gml",
        "graph [ node [ id 0 label \"<b>A\" ] node [ id 1 label \"</svg><b>\" ] edge [ source 0 target 1 ] ]",
    );
    sandbox.expect(
        0,
        "mv p.kat '<b>.kat'; mv in.pcap '<b>.pcap'; $TAGLINE replay '<b>.kat' '<b>.pcap' --report r.html",
    );
    let page = page(&sandbox);
    assert!(!page.contains("<b>"), "{page}");
    for text in [
        "&lt;/code&gt;&lt;b&gt;&amp;",
        "&lt;/svg&gt;&lt;b&gt;",
        "&lt;b&gt;.kat:2",
        "&lt;b&gt;.pcap",
        "# &lt;b&gt;",
    ] {
        assert!(page.contains(text), "no `{text}` in:\n{page}");
    }
}

#[test]
fn it_replaces_only_an_earlier_report_and_only_whole() {
    let sandbox = sandbox(WIRE, &[]);
    sandbox.expect(
        0,
        "mkdir kept; replay in.pcap --report kept/r.html; ln -s kept/r.html r.html; ln -s p.kat link",
    );
    let (before, input) = (page(&sandbox), fs::read(sandbox.path("in.pcap")).unwrap());
    for path in ["p.kat", "link", "in.pcap"] {
        sandbox.refuses(&format!("replay - --report {path} <in.pcap"), "is not an earlier report");
    }
    sandbox.refuses("replay in.pcap --report kept", "not a regular file");
    sandbox.refuses("replay in.pcap --report nowhere/r.html", "nowhere/r.html");
    sandbox.refuses("replay in.pcap --report same --state same", "also uses it");
    assert_eq!(fs::read(sandbox.path("in.pcap")).unwrap(), input);

    sandbox.write("p.kat", TWO_SWITCHES);
    assert!(
        sandbox.expect(1, "ulimit -f 1; replay in.pcap --report r.html").1.contains("cannot write r.html")
    );
    assert_eq!((page(&sandbox), sandbox.files("kept").len()), (before, 1));
    sandbox.expect(0, "replay in.pcap --report r.html; test -L r.html; grep -q near kept/r.html");
}

#[test]
fn a_large_network_is_drawn_whole() {
    let Some(graph) = shared("data/zoo/Cogentco.gml") else { return };
    let sandbox = sandbox(&format!("topology {graph:?}\npolicy port := 1"), &[80]);
    sandbox.expect(0, "replay in.pcap --report r.html");
    assert_eq!(page(&sandbox).matches("<g class=\"switch").count(), 197);
}
