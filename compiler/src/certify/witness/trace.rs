//! From a set of arrivals somewhere in the network, back to a frame that a host sends.

use super::{Detective, Probe};
use crate::certify::explore::Visit;
use crate::certify::logic::{Bit, Number, Owner, Point, Set};
use crate::check::frames::{Member, SHAPES};
use crate::{Field, Headers, Location, PortNo};

/// Ranges of frame lengths, the most ordinary first.
const LENGTHS: [(u128, u128); 3] = [(60, 1514), (60, 0xffff), (42, 60)];

/// A packet, and what it needs of the state at each step of one copy's way, last first.
pub(super) struct Trail {
    pub probe: Probe,
    pub steps: Vec<(usize, Point)>,
}

impl Detective<'_> {
    /// A point of a set, as ordinary and as near the first state as it can be.
    fn pick(&self, visit: &Visit, goal: Set) -> Option<Point> {
        let (logic, core) = (self.logic, self.task.core);
        let variables = core.variables.iter().enumerate();
        let length = logic.unknown(Number::Length.word());
        let port = logic.field(Owner::NOW, Field::Port).value;
        let hosts =
            core.topology.hosts.iter().filter_map(|host| host.at).filter(|at| at.switch == visit.switch);
        let ports =
            hosts.map(|at| at.port).chain(core.topology.switches[&visit.switch].ports.iter().copied());
        let wishes = [logic.between(length, 14, 0xffff)]
            .into_iter()
            .chain(variables.map(|(index, variable)| logic.is(logic.variable(index), variable.initial)))
            .chain((0..visit.searches.len()).map(|index| !logic.bit(Bit::finds(index))))
            .chain(SHAPES.iter().map(|shape| logic.of_kinds(shape.0)))
            .chain([logic.is_untagged(Owner::NOW), !logic.bit(Owner::NOW.hides_tag())])
            .chain(LENGTHS.iter().map(|&(low, high)| logic.between(length, low, high)))
            .chain(ports.map(|known| logic.is(port, known.0)))
            .chain([!logic.is(port, 0_u8)]);
        let narrower =
            |goal, wish| Some(logic.and(goal, wish)).filter(|&set| logic.is_real(set)).unwrap_or(goal);
        logic.find(wishes.fold(goal, narrower)).or_else(|| logic.find(goal))
    }

    /// A way to one of the visit's arrivals in `goal`.
    pub(super) fn trace(&self, visits: &[Visit], visit: usize, goal: Set) -> Option<Trail> {
        let logic = self.logic;
        let (mut steps, mut inner_tags) = (vec![(visit, self.pick(&visits[visit], goal)?)], Vec::new());
        let number = |field, point: &Point| logic.number_at(logic.word(Owner::NOW, field), point);
        // Any tag will do for one that is never uncovered.
        inner_tags.extend(steps[0].1.0.contains(&Owner::NOW.hides_tag()).then_some((1, 0)));
        while let Some((visit, point)) = steps.last().filter(|(visit, _)| visits[*visit].port.is_some()) {
            let (cause, earlier) = visits[*visit].causes.iter().find_map(|cause| {
                let goal = logic.and(cause.set, logic.preimage(point, &cause.passage));
                Some((cause, self.pick(&visits[cause.visit], goal)?))
            })?;
            if logic.contains(logic.uncovers_tag(&cause.passage), &earlier) {
                inner_tags.insert(0, (number(Field::VlanId, point), number(Field::VlanPcp, point)));
            }
            steps.push((cause.visit, earlier));
        }
        let (visit, point) = steps.last()?;
        let mut headers = Headers::default();
        for &field in Field::ALL.iter().filter(|&&field| logic.contains(logic.has(Owner::NOW, field), point))
        {
            headers.insert(field, number(field, point));
        }
        let at = Location { switch: visits[*visit].switch, port: PortNo(number(Field::Port, point) as u32) };
        let probe = Probe { at, frame: Member { headers, inner_tags }.frame(None)? };
        let lengths = steps.iter().map(|(_, point)| logic.number_at(Number::Length.word(), point));
        let length = lengths.max_by_key(|length| length.abs_diff(60));
        Some(Trail { probe: length.and_then(|length| probe.with_length(length)).unwrap_or(probe), steps })
    }
}
