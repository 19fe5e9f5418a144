//! The compiler, through its public interface.

mod agreement;

use tagline_compiler::tables::{Destination, Network};
use tagline_compiler::{Location, Options, Program};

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
        let mut deliveries = self.network.follow(at, frame).deliveries;
        let mut meant = self.program.interpreter().run(at, frame).deliveries;
        deliveries.sort();
        meant.sort();
        assert_eq!(deliveries, meant, "the tables differ from the interpreter");
        let places = deliveries.iter().map(|delivery| match delivery.to {
            Destination::Port(port) => self.network.location_name(Location { switch: delivery.switch, port }),
            Destination::Sink(sink) => self.network.sinks[sink.0 as usize].to_string(),
        });
        places.collect::<Vec<_>>().join(" ")
    }

    fn tables(&self) -> String {
        let mut text = Vec::new();
        self.network.write_table(&mut text).unwrap();
        String::from_utf8(text).unwrap()
    }
}
