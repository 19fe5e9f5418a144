//! What is known of each predicate and term without looking inside it. It is worked out once, when it is made.

use super::{LocalSource, Pred, PredId, Term, Terms};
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
    };
    const STATEFUL: Self = Self { is_stateful: true, ..Self::PLAIN };
    const LOCATED: Self = Self { is_located: true, ..Self::PLAIN };
    const STOPS: Self = Self { may_stop: true, may_continue: false, ..Self::PLAIN };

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
            Pred::Local(..) | Pred::Compare(..) => Facts::STATEFUL,
            Pred::Last(_) | Pred::Since(..) => Facts { needs: Some(pred), ..Facts::STATEFUL },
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

    pub(super) fn facts_of_term(&self, term: &Term) -> Facts {
        let filter = |pred| Facts { atoms: 1, ..self.pred_facts(pred) };
        match term {
            Term::Filter(pred, _) => filter(*pred),
            Term::Assign(..) => Facts::PLAIN,
            Term::SetLocal(_, LocalSource::Field(Field::Switch)) => {
                Facts { is_located: true, ..Facts::STATEFUL }
            }
            Term::SetLocal(..) | Term::Compute(..) | Term::Dup => Facts::STATEFUL,
            Term::Union(parts) => Facts::any(parts.iter().map(|&part| self.facts(part))),
            Term::Seq(parts) => Facts::all(parts.iter().map(|&part| self.facts(part))),
            Term::Star(body) => self.facts(*body).or(Facts::PLAIN),
            Term::First(rows) => {
                let facts = Facts::any(rows.iter().map(|row| filter(row.guard).then(self.facts(row.body))));
                let ways = facts.ways.max(rows.len() as u32);
                Facts { ways, has_rows: facts.has_rows || self.are_many(rows), ..facts }
            }
            Term::Link(..) => Facts { has_link: true, ..Facts::LOCATED },
            Term::Flood(_) | Term::Route(..) => Facts::LOCATED,
            Term::Slice(inner) => self.facts(*inner),
            Term::RouteAt(_, hosts, ..) => {
                Facts { ways: *hosts, tested: 1 << Field::Ip4Dst as u32, ..Facts::PLAIN }
            }
            Term::Output => Facts::STOPS,
            Term::Cross(..) => Facts { may_cross: true, ..Facts::STOPS },
            Term::Jump(stage) => Facts { may_cross: self.facts(*stage).may_cross, ..Facts::STOPS },
            Term::Leave(inner) => Facts { ways: 1, tested: 0, has_rows: false, ..self.facts(*inner) },
        }
    }
}
