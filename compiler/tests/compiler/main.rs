//! The compiler, through its public interface.

mod agreement;
mod algebra;
mod certify;
mod checks;
mod earlier;
mod errors;
mod files;
mod frenetic;
mod histories;
mod language;
mod nkpl;
mod public_networks;
mod relevance;
mod shared;
mod size;
mod state_files;
mod stateful_agreement;
mod stateful_tables;
mod stored_tables;
mod tags;
mod temporal;
mod topology;
mod variables;

use tagline_compiler::state::State;
use tagline_compiler::tables::{Arrival, Destination, Network};
use tagline_compiler::{Field, History, Location, Options, Packet, Program};

/// Three switches in a line, each with a host.
const LINE: &str = "topology {
  switch a  switch b  switch c
  host ha ip 10.0.0.1  host hb ip 10.0.0.2  host hc ip 10.0.0.3
  link ha -- a@1  link hb -- b@1  link hc -- c@1
  link a@2 -- b@2  link b@3 -- c@2
}
";

/// The report of a program that must be refused.
fn refusal(text: &str, options: &Options) -> String {
    let outcome = Program::parse("test.kat", text, options).and_then(|program| program.compile());
    outcome.err().unwrap_or_else(|| panic!("this was accepted: {text:.300}")).to_string()
}

/// A program with its tables. Every question is put to both, and they must agree.
struct Compiled {
    program: Program,
    network: Network,
}

impl Compiled {
    fn new(text: &str) -> Self {
        Self::with(text, &Options::default())
    }

    fn with(text: &str, options: &Options) -> Self {
        Self::of(Program::parse("test.kat", text, options).unwrap_or_else(|error| panic!("{error}\n{text}")))
    }

    fn load(path: &std::path::Path) -> Self {
        Self::of(Program::load(path, &Options::default()).unwrap_or_else(|error| panic!("{error}")))
    }

    fn of(program: Program) -> Self {
        let network = program.compile().unwrap_or_else(|error| panic!("{error}"));
        Self { program, network }
    }

    /// Where the described packet comes out, like `1@2 1@3 query("a")`.
    fn send(&self, description: &str) -> String {
        let (at, frame) = self.program.sample_frame(description).unwrap_or_else(|error| panic!("{error}"));
        self.send_frame(at, &frame)
    }

    fn send_frame(&self, at: Location, frame: &[u8]) -> String {
        self.send_after(&mut (State::new(&self.network), History::default()), at, frame)
    }

    /// Sends packets one after another. Gives where each comes out, between `|`, and the variables afterwards.
    fn send_all(&self, descriptions: &[&str]) -> (String, String) {
        let mut past = (State::new(&self.network), History::default());
        let each = descriptions.iter().map(|description| {
            let (at, frame) =
                self.program.sample_frame(description).unwrap_or_else(|error| panic!("{error}"));
            self.send_after(&mut past, at, &frame)
        });
        let places = each.collect::<Vec<_>>().join("|");
        let variables = past.0.variables(&self.network);
        assert_eq!(variables, self.program.interpreter().variables(&past.1));
        (
            places,
            variables.iter().map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>().join(" "),
        )
    }

    fn send_after(&self, (state, history): &mut (State, History), at: Location, frame: &[u8]) -> String {
        let arrival = Arrival::new(at, frame.to_vec(), 0);
        let mut deliveries = self.network.follow_in(state, arrival.clone()).deliveries;
        let mut meant = self.program.interpreter().run_in(history, arrival).deliveries;
        deliveries.sort();
        meant.sort();
        assert_eq!(deliveries, meant, "the tables differ from the interpreter");
        let places = deliveries.iter().map(|delivery| match delivery.to {
            Destination::Port(port) => self.network.location_name(Location { switch: delivery.switch, port }),
            Destination::Sink(sink) => self.network.sinks[sink.0 as usize].to_string(),
        });
        places.collect::<Vec<_>>().join(" ")
    }

    /// A field of each copy of the described packet, as it comes out.
    fn field_after(&self, description: &str, field: Field) -> Vec<String> {
        self.send(description);
        let (at, frame) = self.program.sample_frame(description).unwrap();
        let value = |frame: &[u8]| field.show(Packet::parse(frame).headers().get(field).unwrap()).to_string();
        self.network.follow(at, &frame).deliveries.iter().map(|delivery| value(&delivery.frame)).collect()
    }

    fn warnings(&self) -> String {
        self.program.warnings(&self.network).iter().map(ToString::to_string).collect()
    }

    fn tables(&self) -> String {
        let mut text = Vec::new();
        self.network.write_table(&mut text).unwrap();
        String::from_utf8(text).unwrap()
    }
}
