//! Decides, over all histories, whether a packet can meet some fate under a policy with `seen` and `latest`.
//!
//! A frame's whole journey becomes a Boolean circuit, in which each copy, arrival and delivery exists under a
//! condition. Some journeys in a row make a history, and a SAT solver looks for frames that do what is asked.
//!
//! *Witnesses.* With exact answers, the circuit for `n` earlier frames holds exactly the histories of that length.
//! They are tried for `n` = 0, 1, 2 and on, so the first that is found is a shortest.
//!
//! *Proofs.* If the last frame makes at most `k` searches, then at most `k` earlier packets decide its fate, and any
//! part of the history that holds those decides it alike (Theorem 4 of Padon and others, "Decentralizing SDN
//! Policies"). So it is enough to keep the `k` frames that they came from. The frames that were left out may have
//! steered those, so they are given arbitrary answers. If even then the fate cannot be met, no history leads to it.
//!
//! Where the answers do not change which packets join the history, as with arrivals at one switch, the two circuits
//! are the same and every question is decided. Elsewhere one may be left open.

mod circuit;
mod journey;
mod packet;
mod step;
mod truth;

use std::collections::BTreeSet;

use rustc_hash::FxHashMap;

use super::{Context, Undecided};
use crate::amount::Counter;
use crate::diagram::Variable;
use crate::tables::{Arrival, Past};
use crate::term::{LocalSource, PastId, Pred, PredId, Term};
use crate::topology::Routes;
use crate::{Field, Pattern};
use circuit::{Bit, Circuit};
use journey::Journey;
use packet::Fields;
use truth::Copy;

/// Witnesses this short are tried before the proof, which costs more.
const SHORT: usize = 1;
/// How much longer than the bound a witness is looked for, when the proof has failed.
const BEYOND_THE_BOUND: usize = 5;

/// What is asked of the last packet.
#[derive(Clone, Copy)]
pub(super) struct Fate<'a> {
    /// What it satisfies as it enters.
    pub from: PredId,
    /// What a copy satisfies as it leaves by a port, or reaches one of these queries and pipes.
    pub to: PredId,
    pub sinks: &'a [u128],
    /// Whether some copy is to do that, or none.
    pub is_met: bool,
}

impl Fate<'_> {
    const ANY: Self = Self { from: PredId::TRUE, to: PredId::TRUE, sinks: &[], is_met: true };
}

/// The fewest frames from hosts of which the last has this fate; `None` if there are none.
///
/// Switch and network variables and `length` are taken to be arbitrary. So with those, the caller must try the frames.
pub(super) fn search(cx: Context<'_>, fate: Fate<'_>) -> Result<Option<Vec<Arrival>>, Undecided> {
    let mut exact = Encoder::new(cx, fate);
    let (mut earlier, mut longest) = (Vec::new(), SHORT);
    while earlier.len() <= longest {
        if let Some(frames) = exact.witness(&earlier, fate)? {
            return Ok(Some(frames));
        }
        if earlier.len() == SHORT {
            longest = match Encoder::new(cx, fate).bound(fate)? {
                Some(bound) if Encoder::new(cx, fate).proves(bound, fate)? => return Ok(None),
                Some(bound) => bound + BEYOND_THE_BOUND,
                None => SHORT + 1,
            };
        }
        earlier.push(exact.journey(Bit::TRUE, Fate::ANY)?);
    }
    Err(Undecided::new(format!(
        "no history of up to {longest} packets shows it, and there is no proof for longer ones: \
         earlier packets may circle, or decide which others join the history"
    )))
}

/// How searches are answered.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Memory {
    /// From the events so far.
    Exact,
    Arbitrary,
}

/// A packet of the history.
#[derive(Clone)]
struct Event {
    past: Past,
    happens: Bit,
    fields: Fields,
}

struct Encoder<'a> {
    cx: Context<'a>,
    circuit: Circuit<'a>,
    memory: Memory,
    events: Vec<Event>,
    /// The temporal operators, inner ones first.
    temporal: Vec<PredId>,
    /// The fields of earlier packets that are read.
    recalled: BTreeSet<Field>,
    reads_deliveries: bool,
    routes: FxHashMap<Option<Counter>, Routes>,
    /// What the searches of the present step have found, and how many they are.
    answers: FxHashMap<(PredId, PastId, Copy), (Bit, Fields)>,
    searches: usize,
    /// What holds of frames that have no VLAN tag beneath their outermost.
    plain: Vec<Bit>,
}

impl<'a> Encoder<'a> {
    fn new(cx: Context<'a>, fate: Fate<'_>) -> Self {
        let all = &cx.core.terms;
        let (terms, preds) = all.reachable(cx.core.everything);
        let (mut preds, mut pending) = (BTreeSet::from_iter(preds), vec![fate.from, fate.to]);
        while let Some(pred) = pending.pop() {
            pending.extend(if preds.insert(pred) { all[pred].parts() } else { Default::default() });
        }
        let (mut recalled, mut reads_deliveries) = (BTreeSet::new(), false);
        for &pred in &preds {
            match all[pred] {
                Pred::Earlier(_, field, _) => recalled.extend([field]),
                Pred::Same(a, b, _) => recalled.extend([a.field, b.field]),
                Pred::Seen(past, _) | Pred::Latest(past, ..) => {
                    reads_deliveries |= cx.core.provenance.pasts[past.0 as usize].0 == Past::Deliveries;
                }
                _ => {}
            }
        }
        recalled.extend(terms.into_iter().filter_map(|term| match all[term] {
            Term::AssignFrom(_, _, field, _) | Term::SetLocal(_, LocalSource::Earlier(_, field)) => {
                Some(field)
            }
            _ => None,
        }));
        Self {
            cx,
            circuit: Circuit::new(cx.budget),
            memory: Memory::Exact,
            events: Vec::new(),
            temporal: preds
                .into_iter()
                .filter(|&pred| matches!(all[pred], Pred::Last(_) | Pred::Since(..)))
                .collect(),
            recalled,
            reads_deliveries,
            routes: FxHashMap::default(),
            answers: FxHashMap::default(),
            searches: 0,
            plain: Vec::new(),
        }
    }

    /// Frames for the earlier journeys and one more, which has the fate.
    fn witness(&mut self, earlier: &[Journey], fate: Fate<'_>) -> Result<Option<Vec<Arrival>>, Undecided> {
        let (events, is_sent) = (self.events.len(), self.circuit.input());
        let last = self.journey(is_sent, fate)?;
        self.events.truncate(events);
        let journeys = || earlier.iter().chain([&last]);
        let mut wanted: Vec<Bit> =
            journeys().map(|journey| !journey.is_cut).chain(self.plain.iter().copied()).collect();
        wanted.push(last.has_fate);
        if !self.circuit.can_hold(&wanted)? {
            // A copy that was seen to leave does so however the others go on.
            wanted.remove(earlier.len());
            if !fate.is_met || !self.circuit.can_hold(&wanted)? {
                return Ok(None);
            }
        }
        for wish in journeys().flat_map(|journey| self.wishes(&journey.input)).collect::<Vec<_>>() {
            wanted.push(wish);
            if !self.circuit.can_hold(&wanted)? {
                wanted.pop();
            }
        }
        self.circuit.can_hold(&wanted)?;
        let frames = journeys().map(|journey| self.circuit.frame(&journey.input)).collect::<Option<_>>();
        frames.map(Some).ok_or_else(|| Undecided::new("no frame could be built for the packets that show it"))
    }

    /// What makes a frame easy to read, most wanted first.
    fn wishes(&mut self, input: &Fields) -> Vec<Bit> {
        let (topology, circuit) = (&self.cx.core.topology, &mut self.circuit);
        let mut declared = Vec::new();
        for (switch, info) in &topology.switches {
            let is_here = circuit.is(&input[Field::Switch], switch.0.into());
            let ports: Vec<Bit> =
                info.ports.iter().map(|port| circuit.is(&input[Field::Port], port.0.into())).collect();
            let is_known = circuit.any(ports);
            declared.push(circuit.all([is_here, is_known]));
        }
        let mut wishes = vec![circuit.any(declared), input[Field::Ip4Dst].has, input[Field::DstPort].has];
        let is_usual = |field| matches!(field, Field::Port | Field::EthTyp | Field::VlanId | Field::IpProto);
        let (usual, others): (Vec<Field>, _) = Field::ALL.iter().partition(|&&field| is_usual(field));
        for field in usual.into_iter().chain(others) {
            let liked = if field == Field::IpProto {
                17
            } else {
                super::frames::preferred(&[], Variable::whole(field))
            };
            wishes.push(circuit.is(&input[field], liked));
            // Else a value near it, and failing that at least not 0.
            let near = Pattern::masked(field, liked, !0xf);
            wishes.extend([
                circuit.matches(&input[field], near),
                if liked == 0 { Bit::TRUE } else { !circuit.is(&input[field], 0) },
            ]);
        }
        wishes
    }

    /// The most earlier packets that can decide one frame's fate; `None` if it cannot be followed to its end.
    fn bound(mut self, fate: Fate<'_>) -> Result<Option<usize>, Undecided> {
        self.memory = Memory::Arbitrary;
        let journey = self.journey(Bit::TRUE, fate)?;
        Ok((!self.circuit.can_hold(&[journey.is_cut])?).then_some(journey.searches))
    }

    /// Whether the fate cannot be met after any `bound` frames, however their searches were answered.
    fn proves(mut self, bound: usize, fate: Fate<'_>) -> Result<bool, Undecided> {
        self.memory = Memory::Arbitrary;
        let mut doubts = Vec::new();
        for _ in 0..bound {
            let happens = self.circuit.input();
            doubts.push(self.journey(happens, Fate::ANY)?.is_cut);
        }
        self.memory = Memory::Exact;
        let last = self.journey(Bit::TRUE, fate)?;
        doubts.extend([last.is_cut, last.has_fate]);
        let doubt = self.circuit.any(doubts);
        Ok(!self.circuit.can_hold(&[doubt])?)
    }
}
