//! The planned term that each switch runs on an arrival, made when it is first asked for.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::evaluate::Evaluator;
use super::links::{self, Pieces};
use super::order::Sequencer;
use super::plan::Planner;
use super::record::Recorder;
use super::simplify::{Setting, Simplifier};
use crate::elaborate::Core;
use crate::error::Result;
use crate::term::{LabelId, LocalId, LocalSource, PredId, Row, Term, TermId, Terms};
use crate::{Field, Location, Options, SwitchId};

pub(super) struct Switches<'a> {
    setting: Setting<'a>,
    pieces: Pieces,
    has_links: bool,
    needs_state: bool,
    records_read: bool,
    /// What runs first on each arrival, and last before each link.
    on_arrival: TermId,
    before_crossing: TermId,
    everywhere: Simplifier<'a>,
    each: BTreeMap<SwitchId, Local<'a>>,
}

struct Local<'a> {
    simplifier: Simplifier<'a>,
    planner: Planner,
    leave: TermId,
    /// What it runs for each list of pieces.
    arrivals: FxHashMap<Vec<TermId>, OnArrival>,
}

/// What a switch runs on an arrival.
#[derive(Clone, Copy)]
pub(super) struct OnArrival {
    pub planned: TermId,
    /// The same without jumps, if only its diagram can tell whether its writes clash.
    pub to_check: Option<TermId>,
}

impl<'a> Switches<'a> {
    pub fn new(core: &'a Core, options: &'a Options, evaluator: &mut Evaluator<'_>) -> Result<Self> {
        let (has_past, saves_arrival) =
            (evaluator.formulas.any(), floods_after_assigning(&core.terms, core.policy));
        let setting =
            Setting { core, options, has_past, saves_arrival, horizons: evaluator.horizons.clone() };
        let terms = &mut evaluator.terms;
        let mut when = |wanted: bool, term: Term| if wanted { terms.term(term) } else { TermId::ID };
        let record = when(has_past, Term::Dup);
        let save = when(saves_arrival, Term::SetLocal(LocalId::ARRIVAL, LocalSource::Field(Field::Port)));
        let clear = when(saves_arrival, Term::SetLocal(LocalId::ARRIVAL, LocalSource::Nothing));
        let (on_arrival, before_crossing) = (terms.seq([record, save]), terms.seq([clear, record]));
        let facts = terms.facts(core.policy);
        let pieces = links::cut(terms, core, before_crossing, &options.limits)?;
        let mut everywhere = Simplifier::new(setting.clone(), None);
        let start = everywhere.term(terms, pieces.start)?;
        let mut has_blocks = false;
        for &(block, _) in core.topology.blocks.values() {
            has_blocks |= everywhere.term(terms, block)? != TermId::ID;
        }
        let mut switches = Self {
            setting,
            pieces,
            has_links: facts.has_link,
            needs_state: facts.has_link || has_blocks || saves_arrival || terms.facts(start).is_stateful,
            records_read: evaluator.formulas.read_variables,
            on_arrival,
            before_crossing,
            everywhere,

            each: BTreeMap::new(),
        };
        if !switches.needs_state {
            switches.on_arrival = TermId::ID;
        }
        for &id in core.topology.switches.keys() {
            let mut simplifier = Simplifier::new(switches.setting.clone(), Some(id));
            let recorder = Recorder::new(&evaluator.formulas, &mut evaluator.terms, &mut simplifier);
            evaluator.recorders.insert(id, recorder.into());
            let leave = switches.leave(&mut evaluator.terms, id, &mut simplifier)?;
            let link_ports = core.topology.links_from(id).map(|from| from.port.0.into()).collect();
            let planner = Planner::new(options.tuning(), link_ports);
            switches.each.insert(id, Local { simplifier, planner, leave, arrivals: FxHashMap::default() });
        }
        Ok(switches)
    }

    pub fn need_state(&self) -> bool {
        self.needs_state
    }

    /// Whether the policy describes whole paths, rather than running at every switch.
    pub fn have_links(&self) -> bool {
        self.has_links
    }

    /// What the switch runs on a packet from a host.
    pub fn for_hosts(&mut self, terms: &mut Terms, switch: SwitchId) -> Result<OnArrival> {
        self.planned(terms, switch, &[self.pieces.start])
    }

    /// What runs on a packet that comes over a link with these labels.
    pub fn for_link(&mut self, terms: &mut Terms, at: Location, labels: &[LabelId]) -> Result<OnArrival> {
        if !self.has_links {
            return self.for_hosts(terms, at.switch);
        }
        // On a shared segment, a frame also reaches ports that it was not meant for.
        let meant =
            labels.iter().map(|label| self.pieces.resumptions[label.0 as usize]).filter(|&(to, _)| to == at);
        let pieces: Vec<TermId> = meant.map(|(_, piece)| piece).collect();
        self.planned(terms, at.switch, &pieces)
    }

    fn planned(&mut self, terms: &mut Terms, switch: SwitchId, pieces: &[TermId]) -> Result<OnArrival> {
        let Some(local) = self.each.get_mut(&switch) else {
            return Ok(OnArrival { planned: TermId::DROP, to_check: None });
        };
        if let Some(&known) = local.arrivals.get(pieces) {
            return Ok(known);
        }
        let mut parts = Vec::new();
        for &piece in pieces {
            let piece = self.everywhere.term(terms, piece)?;
            parts.push(local.simplifier.term(terms, piece)?);
        }
        let mut sequencer = Sequencer::new(terms, &self.setting.options.limits, self.records_read);
        let ((policy, leave), may_clash) = (sequencer.step(&parts, local.leave)?, sequencer.may_clash);
        let planned = local.planner.plan(terms, policy, leave);
        let planned = local.planner.plan(terms, self.on_arrival, planned);
        let to_check = may_clash.then(|| terms.seq([self.on_arrival, policy, TermId::DROP]));
        Ok(*local.arrivals.entry(pieces.to_vec()).or_insert(OnArrival { planned, to_check }))
    }

    /// What happens to a copy that the policy has finished with.
    fn leave(&mut self, terms: &mut Terms, switch: SwitchId, here: &mut Simplifier<'_>) -> Result<TermId> {
        let topology = &self.setting.core.topology;
        let output = terms.term(Term::Output);

        let mut rows = Vec::new();
        for from in topology.links_from(switch) {
            let block = self.everywhere.term(terms, topology.block(from))?;
            let steps = [here.term(terms, block)?, terms.term(Term::Cross(from.port, None))];
            let body = if self.has_links { TermId::DROP } else { terms.seq(steps) };
            rows.push(Row { guard: terms.equals(Field::Port, from.port.0.into()), body, line: None });
        }
        if rows.is_empty() || !self.needs_state {
            return Ok(output);
        }
        rows.push(Row { guard: PredId::TRUE, body: output, line: None });
        let by_port = terms.term(Term::First(rows.into()));
        let whole = terms.seq([if self.has_links { TermId::ID } else { self.before_crossing }, by_port]);
        Ok(terms.term(Term::Leave(whole)))
    }
}

/// Whether some `flood` may run when `port` no longer holds the arrival port. It may say yes needlessly.
fn floods_after_assigning(terms: &Terms, policy: TermId) -> bool {
    #[derive(Clone, Copy, Default)]
    struct Uses {
        assigns: bool,
        floods: bool,
        in_that_order: bool,
    }
    let either = |a: Uses, b: Uses| Uses {
        assigns: a.assigns | b.assigns,
        floods: a.floods | b.floods,
        in_that_order: a.in_that_order | b.in_that_order,
    };
    let then = |a: Uses, b: Uses| either(either(a, b), Uses { in_that_order: a.assigns & b.floods, ..a });
    let mut uses: FxHashMap<TermId, Uses> = FxHashMap::default();
    for term in terms.reachable(policy).0 {
        let found = match &terms[term] {
            Term::Assign(Field::Port, ..) | Term::Fetch(Field::Port, ..) | Term::Route(..) => {
                Uses { assigns: true, ..Uses::default() }
            }
            Term::Flood(_) => Uses { assigns: true, floods: true, in_that_order: false },
            Term::Union(parts) => parts.iter().map(|part| uses[part]).fold(Uses::default(), either),
            Term::First(rows) => rows.iter().map(|row| uses[&row.body]).fold(Uses::default(), either),
            Term::Seq(parts) => parts.iter().map(|part| uses[part]).fold(Uses::default(), then),
            Term::Star(body) => then(uses[body], uses[body]),
            Term::Slice(inner) | Term::Close(.., inner) => uses[inner],
            _ => Uses::default(),
        };
        uses.insert(term, found);
    }
    uses[&policy].in_that_order
}
