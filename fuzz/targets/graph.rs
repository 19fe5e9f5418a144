//! A GML or GraphML file, in any encoding, is refused or gives a topology.

#![no_main]

use tagline_compiler::Program;
use tagline_fuzz::{NOWHERE, as_file, options, sow};

const GML: &str = r#"# Comment
Creator "x" graph [ directed 0
  node [ id 0 label "Z&#252;rich &amp; co" graphics [ x 1.5 ] ] node [ id 1 label "é" ]
  edge [ source 0 target 1 w 2.5e3 ] edge [ source 1 target 1 ]
]"#;
const GRAPHML: &str = r#"<?xml version="1.0"?><!DOCTYPE g [<!ENTITY e "<node id='c'/>">]>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
<key id="l" for="node" attr.name="label"/><key id="w" for="edge" attr.name="w"><default>1</default></key>
<graph><!-- c --><node id="a"><data key="l"><![CDATA[é]]></data></node><node id="b"/>&e;
<edge source="a" target="b"><data key="w">2.5</data></edge></graph></graphml>"#;

fn seeds() -> impl Iterator<Item = Vec<u8>> {
    let utf16 = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    [GML, GRAPHML].into_iter().flat_map(move |text| [text.into(), utf16(text)])
}

libfuzzer_sys::fuzz_target!(init: sow("graph", seeds()), |bytes: &[u8]| {
    let text = format!(
        "packet var x = 0 topology {:?} {{ x += default(w, 1) }} policy route(x)",
        as_file(bytes).display()
    );
    if let Ok(network) = Program::parse(NOWHERE, &text, &options()).and_then(|program| program.compile()) {
        assert_eq!(network.hosts.len(), network.switches.len());
        network.write_dot(&mut std::io::sink()).unwrap();
    }
});
