//! Claims about terms: `equal`, `subset`, `empty` and `isolated`, and whether two programs give the same fates.
//!
//! Each claim has two sides, and says that some difference of their sets of traces is empty. The sides are
//! translated for the [`netkat`](crate::netkat) engine, which finds a shortest trace in that difference or proves
//! that there is none. The interpreter then runs the trace's packet, and only what it confirms is reported.
//!
//! That decides every claim whose sides depend on nothing but the packet. Where they ask *questions* (`seen`,
//! `latest`, switch variables, `length`, one field against another), the engine can prove that they agree whatever
//! the answers are, and otherwise it only suggests packets to try.

mod claim;
mod fates;
mod judge;
mod layout;
mod shapes;
mod survey;
mod translate;
mod trials;
mod wording;

use self::claim::Claim;
pub(super) use self::fates::same_as;
use self::judge::Judge;
use self::survey::Side;
use self::translate::{Shown, Style};
use super::{Context, Decision, Finding, Undecided};
use crate::elaborate::Relation;
use crate::interpret::{Interpreter, Subject};
use crate::netkat::{Op, Rel};
use crate::term::TermId;

pub(super) fn decide(cx: Context<'_>, relation: Relation) -> Decision {
    let term = Subject::Term;
    let (op, subjects, names) = match relation {
        Relation::Equal(p, q) => (Op::Xor, [term(p), term(q)], ["the first term", "the second term"]),
        Relation::Subset(p, q) => (Op::Minus, [term(p), term(q)], ["the first term", "the second term"]),
        Relation::Empty(p) => (Op::Minus, [term(p), term(TermId::DROP)], ["the term", ""]),
        Relation::Isolated(p, q) => {
            let subjects = [vec![vec![p, q]], vec![vec![p], vec![q]]].map(Subject::Networks);
            (Op::Xor, subjects, ["the network under both policies", "the network under either policy alone"])
        }
    };
    let compares_terms = matches!(relation, Relation::Equal(..) | Relation::Subset(..));
    let roots = Vec::from_iter(subjects.iter().flat_map(Subject::roots));
    let sides = subjects.map(|subject| Side::new(cx, subject, &roots, compares_terms));
    let mut claim = Claim::new(&sides, op, compares_terms);
    if compares_terms && claim.is_written_alike() {
        return Ok(Finding::new(true, []));
    }
    let writes = compares_terms && sides.iter().any(|side| !side.state.written.is_empty());
    let obstacle = claim.obstacle().or(writes.then_some("the terms write a switch or network variable"));
    let interpreter =
        Interpreter::covering(cx.core, cx.options, &[&sides[0].roots[..], &sides[1].roots].concat(), &[]);
    let judge = Judge { sides: &sides, interpreter: &interpreter, op, names };
    let style = Style { shown: Shown::All, has_events: claim.has_questions() || obstacle.is_some() };
    let found = claim.difference(style, Rel::ID)?;
    let evidence = match found {
        None if obstacle.is_none() => return Ok(claim.proved()),
        Some(suspect) if !style.has_events => judge.confirm(&suspect)?.ok_or_else(unconfirmed)?,
        _ => judge.try_out(&claim.suspects(Shown::All, found)?)?.ok_or_else(|| uncertain(obstacle))?,
    };
    Ok(Finding::new(false, [evidence]))
}

fn unconfirmed() -> Undecided {
    Undecided::new("a difference was found, but the interpreter could not confirm it")
}

fn uncertain(obstacle: Option<&str>) -> Undecided {
    let why =
        obstacle.unwrap_or("it depends on earlier packets, variables, lengths or fields that are compared");
    Undecided(format!("{why}, and none of the runs that were tried shows a difference"))
}
