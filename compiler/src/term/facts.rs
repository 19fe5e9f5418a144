//! What is known of each predicate and term without looking inside it. It is worked out once, when it is made.

use super::{LocalSource, Pred, PredId, Symbol, Term, Terms};
use crate::amount::{Amount, AmountId};
use crate::tables::Value;
use crate::{Field, SwitchId};

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Facts {
    /// Roughly how many ways a packet can get through it, and so how many rules it needs.
    pub ways: u32,
    /// Its size as a tree. In a term, a whole predicate counts as one.
    pub atoms: u32,
    /// The fields that it tests, one bit each.
    pub tested: u32,
    /// Whether it reads or changes what a packet remembers.
    pub is_stateful: bool,
    /// Whether it means something else at each switch.
    pub is_located: bool,
    /// The one switch at which it can do anything but drop, if there is just one.
    pub home: Option<SwitchId>,
    /// A temporal formula without which it only drops.
    pub needs: Option<PredId>,
    pub has_link: bool,
    /// Whether a copy may cross a link from it, here or in a later table.
    pub may_cross: bool,
    /// Whether a copy may stop within it.
    pub may_stop: bool,
    /// Whether a copy may come out at its end, rather than be dropped or stopped.
    pub may_continue: bool,
    /// Whether it holds a `first` that is too large for one decision diagram.
    pub has_rows: bool,
    /// The fields that it assigns, one bit each.
    pub assigned: u32,
    /// Whether one packet may come out of it as several copies.
    pub may_fork: bool,
    /// Whether it speaks of earlier packets, in a form that the compiler has yet to turn into symbols.
    pub has_history: bool,
    /// Whether it asks a question whose answer is independent of all others, as `seen` does.
    pub has_search: bool,
    /// Whether it reads or writes a switch or network variable.
    pub has_shared: bool,
    pub has_write: bool,
}

impl Facts {
    const PLAIN: Self = Self {
        ways: 1,
        atoms: 1,
        tested: 0,
        is_stateful: false,
        is_located: false,
        home: None,
        needs: None,
        has_link: false,
        may_cross: false,
        may_stop: false,
        may_continue: true,
        has_rows: false,
        assigned: 0,
        may_fork: false,
        has_history: false,
        has_search: false,
        has_shared: false,
        has_write: false,
    };
    const ASKS: Self = Self { tested: 1 << Field::Answer as u32, ..Self::PLAIN };
    const HISTORY: Self = Self { has_history: true, ..Self::ASKS };
    const STATEFUL: Self = Self { is_stateful: true, ..Self::PLAIN };
    const LOCATED: Self = Self { is_located: true, ..Self::PLAIN };
    const ROUTES: Self = Self { is_located: true, ..Self::assigning(Field::Port) };
    const STOPS: Self = Self { may_stop: true, may_continue: false, ..Self::PLAIN };

    const fn assigning(field: Field) -> Self {
        Self { assigned: 1 << field as u32, ..Self::PLAIN }
    }

    /// Whether it depends on the network's state, or on the frame's length.
    pub const fn asks(self) -> bool {
        self.tested & Self::ASKS.tested != 0
    }

    fn or(self, other: Self) -> Self {
        Self {
            ways: self.ways.saturating_add(other.ways),
            atoms: self.atoms.saturating_add(other.atoms),
            tested: self.tested | other.tested,
            is_stateful: self.is_stateful | other.is_stateful,
            is_located: self.is_located | other.is_located,
            home: self.home.filter(|_| self.home == other.home),
            needs: self.needs.filter(|_| self.needs == other.needs),
            has_link: self.has_link | other.has_link,
            may_cross: self.may_cross | other.may_cross,
            may_stop: self.may_stop | other.may_stop,
            may_continue: self.may_continue | other.may_continue,
            has_rows: self.has_rows | other.has_rows,
            assigned: self.assigned | other.assigned,
            may_fork: self.may_fork | other.may_fork,
            has_history: self.has_history | other.has_history,
            has_search: self.has_search | other.has_search,
            has_shared: self.has_shared | other.has_shared,
            has_write: self.has_write | other.has_write,
        }
    }

    fn then(self, other: Self) -> Self {
        let may_continue = self.may_continue & other.may_continue;
        // A record in the first part would change what the formula says in the second.
        let needs =
            self.needs.or(other.needs.filter(|_| !self.may_stop && !self.has_link && !self.is_stateful));
        let home = self.home.or(other.home.filter(|_| !self.may_stop && !self.has_link));
        Self { ways: self.ways.saturating_mul(other.ways), may_continue, home, needs, ..self.or(other) }
    }

    fn any(parts: impl Iterator<Item = Self>) -> Self {
        parts.reduce(Self::or).unwrap_or_default()
    }

    fn all(parts: impl Iterator<Item = Self>) -> Self {
        parts.fold(Self::PLAIN, Self::then)
    }
}

impl Terms {
    pub(super) fn facts_of_pred(&self, pred: PredId) -> Facts {
        match &self[pred] {
            Pred::Constant(truth) => {
                if *truth {
                    Facts::PLAIN
                } else {
                    Facts::default()
                }
            }
            Pred::Test(Field::Switch, pattern) => {
                let only = pattern.as_range(Field::Switch).filter(|(low, high)| low == high);
                Facts { home: only.map(|(id, _)| SwitchId(id as u64)), ..Facts::LOCATED }
            }
            Pred::Test(field, _) => Facts { tested: 1 << *field as u32, ..Facts::PLAIN },
            Pred::Local(..) => Facts::STATEFUL,
            Pred::Compare(left, _, right) => {
                Facts { atoms: 1, ..self.facts_of_amount(*left).then(self.facts_of_amount(*right)) }
            }
            formula @ (Pred::Last(_) | Pred::Since(..)) => {
                let has_history = formula.parts().iter().any(|&part| self.pred_facts(part).has_history);
                Facts { needs: Some(pred), has_history, ..Facts::STATEFUL }
            }
            Pred::Earlier(..) | Pred::Same(..) | Pred::Seen(..) | Pred::Latest(..) => Facts::HISTORY,
            Pred::Ask(value, _) => {
                let has_search = matches!(self.symbols[*value], Symbol::Value(Value::Seen(..)));
                Facts { ways: 2, has_search, ..Facts::ASKS }
            }
            Pred::After(_, inner) => self.pred_facts(*inner),
            Pred::Not(inner) => {
                Facts { may_continue: true, home: None, needs: None, ..self.pred_facts(*inner) }
            }
            Pred::And(parts) => {
                let each = || parts.iter().map(|&part| self.pred_facts(part));
                Facts { needs: each().find_map(|facts| facts.needs), ..Facts::all(each()) }
            }
            Pred::Or(parts) => Facts::any(parts.iter().map(|&part| self.pred_facts(part))),
        }
    }

    fn facts_of_amount(&self, amount: AmountId) -> Facts {
        let each = self.amounts.parts(amount).into_iter().map(|part| match self.amounts[part] {
            Amount::Variable(_) => Facts::STATEFUL,
            Amount::Shared(_) => Facts { has_shared: true, ..Facts::ASKS },
            Amount::Length => Facts::ASKS,
            Amount::Constant(_) | Amount::Apply(..) => Facts::PLAIN,
        });
        Facts { atoms: 1, ..Facts::all(each) }
    }

    pub(super) fn facts_of_term(&self, term: &Term) -> Facts {
        let filter = |pred| Facts { atoms: 1, ..self.pred_facts(pred) };
        match term {
            Term::Filter(pred, _) => filter(*pred),
            Term::Assign(field, ..) | Term::Fetch(field, ..) => Facts::assigning(*field),
            Term::AssignFrom(field, ..) => Facts { has_history: true, ..Facts::assigning(*field) },
            Term::Recall(.., inner) => Facts { has_history: true, ..self.facts(*inner) },
            Term::Close(.., inner) | Term::After(_, inner) => self.facts(*inner),
            Term::Write(write) => Facts {
                tested: 0,
                may_stop: true,
                has_shared: true,
                has_write: true,
                ..self.facts_of_amount(write.amount)
            },
            Term::Compute(_, amount) => Facts { is_stateful: true, ..self.facts_of_amount(*amount) },
            Term::SetLocal(_, LocalSource::Earlier(..)) => Facts { has_history: true, ..Facts::STATEFUL },
            Term::SetLocal(_, LocalSource::Field(Field::Switch)) => {
                Facts { is_located: true, ..Facts::STATEFUL }
            }
            Term::SetLocal(..) | Term::Dup => Facts::STATEFUL,
            Term::Union(parts) => {
                Facts { may_fork: true, ..Facts::any(parts.iter().map(|&part| self.facts(part))) }
            }
            Term::Seq(parts) => Facts::all(parts.iter().map(|&part| self.facts(part))),
            Term::Star(body) => Facts { may_fork: true, ..self.facts(*body).or(Facts::PLAIN) },
            Term::First(rows) => {
                let facts = Facts::any(rows.iter().map(|row| filter(row.guard).then(self.facts(row.body))));
                let ways = facts.ways.max(rows.len() as u32);
                Facts { ways, has_rows: facts.has_rows || self.are_many(rows), ..facts }
            }
            Term::Link(..) => Facts { has_link: true, ..Facts::ROUTES },
            Term::Flood(_) => Facts { may_fork: true, ..Facts::ROUTES },
            Term::Route(..) => Facts::ROUTES,
            Term::Slice(inner) => self.facts(*inner),
            Term::Network(inner) | Term::Ends(inner) => {
                Facts { may_fork: true, ..self.facts(*inner).or(Facts::ROUTES).or(Facts::STATEFUL) }
            }
            Term::RouteAt(_, hosts, ..) => {
                Facts { ways: *hosts, tested: 1 << Field::Ip4Dst as u32, ..Facts::assigning(Field::Port) }
            }
            Term::Output => Facts::STOPS,
            Term::Cross(..) => Facts { may_cross: true, ..Facts::STOPS },
            Term::Jump(stage) => Facts { may_cross: self.facts(*stage).may_cross, ..Facts::STOPS },
            Term::Leave(inner) => Facts { ways: 1, tested: 0, has_rows: false, ..self.facts(*inner) },
        }
    }
}
