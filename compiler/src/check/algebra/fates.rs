//! Whether every packet has the same fate under two programs: the same set of frames leaves at the same ports,
//! queries and pipes, and it travels for ever under both or under neither.

use std::collections::BTreeSet;

use super::claim::{Claim, Suspect};
use super::judge::MOST_COPIES;
use super::survey::Side;
use super::translate::{Shown, Style};
use super::trials::{Sending, Trial, trials};
use super::wording::Wording;
use super::{uncertain, unconfirmed};
use crate::check::{Context, Decision, Evidence, Finding, Hop};
use crate::interpret::{Interpreter, Subject, is_entry};
use crate::netkat::{Op, Rel, Result};
use crate::tables::{Destination, Sink};
use crate::{Fate, History, Packet, SwitchId};

/// A packet is sent this often, in case it moves a variable past a bound.
const MOST_REPEATS: usize = 256;
const MOST_ARRIVALS_TRIED: usize = 1024;
const MOST_PLACES_SHOWN: usize = 8;

pub(crate) fn same_as(new: Context<'_>, old: Context<'_>) -> Decision {
    let sides = [new, old].map(|cx| Side::new(cx, Subject::Networks(vec![vec![cx.core.policy]]), &[], false));
    let mut claim = Claim::new(&sides, Op::Xor, false);
    if have_one_topology(&sides) && claim.is_written_alike() {
        return Ok(Finding::new(true, []));
    }
    let judge =
        Judge { sides: &sides, interpreters: [new, old].map(|cx| Interpreter::new(cx.core, cx.options)) };
    let (obstacle, style) =
        (claim.obstacle(), Style { shown: Shown::Links, has_events: claim.has_questions() });
    let evidence = if style.has_events {
        let found = claim.difference(style, Rel::ID)?;
        if found.is_none() && obstacle.is_none() {
            return Ok(claim.proved());
        }
        judge.try_out(&claim.suspects(Shown::Links, found)?)?.ok_or_else(|| uncertain(obstacle))?
    } else {
        // Comparing hop by hop is far cheaper than relating every entry to every exit, and mostly settles it.
        let rerouted = claim.difference(style, Rel::ID)?;
        let quick = rerouted.as_ref().map(|suspect| judge.confirm(suspect, false)).transpose()?.flatten();
        match quick {
            Some(evidence) => evidence,
            None => {
                let ends = Style { shown: Shown::Nothing, ..style };
                let found = if rerouted.is_some() { claim.difference(ends, Rel::ID)? } else { None };
                let Some(suspect) =
                    found.map_or_else(|| endless(&mut claim, style), |found| Ok(Some(found)))?
                else {
                    return Ok(claim.proved());
                };
                judge.confirm(&suspect, true)?.ok_or_else(unconfirmed)?
            }
        }
    };
    Ok(Finding::new(false, [evidence]))
}

fn have_one_topology(sides: &[Side<'_>; 2]) -> bool {
    let [new, old] = sides.each_ref().map(|side| {
        let topology = &side.cx.core.topology;
        let ports = Vec::from_iter(topology.switches.iter().map(|(id, switch)| (id, &switch.ports)));
        let hosts = Vec::from_iter(topology.hosts.iter().map(|host| (host.ip, host.at)));
        (&side.links, ports, hosts, Vec::from_iter(topology.blocks.keys()), topology.mentioned.is_some())
    });
    new == old
}

/// A packet that can travel for ever under just one of the programs.
fn endless(claim: &mut Claim<'_, '_>, style: Style) -> Result<Option<Suspect>> {
    let (sides, engine) = (claim.translate(style)?, &mut claim.shop.engine);
    let [new, old] = sides.map(|side| {
        let packets = engine.endless(side)?;
        engine.leaf(packets).and_then(|packets| engine.hide(packets))
    });
    let difference = engine.combine(Op::Xor, new?, old?)?;
    claim.search(difference, Rel::ID)
}

/// A delivery, in terms that two programs share.
type Exit<'a> = (SwitchId, std::result::Result<u32, (bool, &'a str)>, &'a [u8]);

struct Judge<'a> {
    sides: &'a [Side<'a>; 2],
    interpreters: [Interpreter<'a>; 2],
}

impl Judge<'_> {
    /// With `is_sure`, the fates are known to differ, so a difference between runs that were both cut short counts.
    fn confirm(&self, suspect: &Suspect, is_sure: bool) -> Result<Option<Evidence>> {
        let Some(last) = Sending::new(suspect.packets[0].clone(), None) else { return Ok(None) };
        self.run(&Trial { earlier: Vec::new(), last }, 1, is_sure)
    }

    fn try_out(&self, suspects: &[Suspect]) -> Result<Option<Evidence>> {
        let trials = trials(self.sides, suspects);
        let counts = self.sides.iter().any(|side| side.state.reads_writes());
        let once = trials.iter().map(|(_, trial)| (trial, 1));
        let often = trials
            .iter()
            .filter(|(_, trial)| counts && trial.earlier.is_empty())
            .map(|(_, trial)| (trial, MOST_REPEATS));
        once.chain(often).find_map(|(trial, repeats)| self.run(trial, repeats, false).transpose()).transpose()
    }

    /// Sends the packets to both networks, the last one repeatedly, until the fates of one differ.
    fn run(&self, trial: &Trial, repeats: usize, is_sure: bool) -> Result<Option<Evidence>> {
        let (mut histories, mut sent) = ([History::default(), History::default()], Vec::new());
        for packet in trial.earlier.iter().chain(std::iter::repeat_n(&trial.last, repeats)) {
            let before = histories[0].clone();
            let [new, old] = [0, 1].map(|index| self.fate(index, &mut histories[index], packet, is_sure));
            let (Some(new), Some(old)) = (new?, old?) else { break };
            let fates = [new, old];
            let [new, old] = [0, 1].map(|index| self.exits(index, &fates[index]));
            let are_cut = fates.iter().all(|fate| fate.looped);
            if fates[0].looped != fates[1].looped || new != old && (is_sure || !are_cut) {
                return self.evidence(&sent, packet, &before, &fates).map(Some);
            }
            if are_cut {
                break;
            }
            sent.push(packet);
        }
        Ok(None)
    }

    /// `None` if the run is too long to be worth a try.
    fn fate(
        &self,
        index: usize,
        history: &mut History,
        packet: &Sending,
        is_sure: bool,
    ) -> Result<Option<Fate>> {
        let (Side { cx, links, .. }, mut arrivals, mut status) = (&self.sides[index], 0, Ok(()));
        if !is_entry(cx.core, links, packet.arrival.at) {
            return Ok(Some(Fate::default()));
        }
        let fate = self.interpreters[index].run_while(history, packet.arrival.clone(), || {
            (arrivals, status) = (arrivals + 1, cx.budget.poll(0, || "running a packet".into()));
            status.is_ok() && (is_sure || arrivals < MOST_ARRIVALS_TRIED)
        });
        status.map(|()| fate)
    }

    fn exits<'f>(&'f self, index: usize, fate: &'f Fate) -> BTreeSet<Exit<'f>> {
        let each = fate.deliveries.iter().map(|delivery| {
            let to = match delivery.to {
                Destination::Port(port) => Ok(port.0),
                Destination::Sink(sink) => match &self.sides[index].cx.core.sinks[sink.0 as usize] {
                    Sink::Query(name) => Err((false, name.as_str())),
                    Sink::Pipe(name) => Err((true, name.as_str())),
                },
            };
            (delivery.switch, to, &delivery.frame[..])
        });
        each.collect()
    }

    fn evidence(
        &self,
        earlier: &[&Sending],
        last: &Sending,
        history: &History,
        fates: &[Fate; 2],
    ) -> Result<Evidence> {
        let [now, before] = [0, 1].map(|index| self.tell(index, last, &fates[index]));
        let summary =
            format!("this packet {now}; under {} it {before}", self.sides[1].cx.sources.file(0).name);
        let wording = Wording::new(self.sides, 0);
        let mut packets = Vec::from_iter(earlier.iter().map(|sent| wording.witness(sent, Vec::new())));
        packets.push(wording.witness(last, self.path(last, history)?));
        Ok(Evidence { summary, packets })
    }

    fn tell(&self, index: usize, sent: &Sending, fate: &Fate) -> String {
        let (Side { cx, links, .. }, wording) = (&self.sides[index], Wording::new(self.sides, index));
        let places = BTreeSet::from_iter(fate.deliveries.iter().map(|delivery| {
            let changes = Wording::changes(&sent.packet.headers, &Packet::parse(&delivery.frame).headers());
            let changes = changes.strip_prefix(", ").map_or(String::new(), |changes| format!(" ({changes})"));
            wording.destination(delivery.switch, delivery.to) + &changes
        }));
        let more = if places.len() > MOST_PLACES_SHOWN { " and more" } else { "" };
        let places = Vec::from_iter(places.into_iter().take(MOST_PLACES_SHOWN)).join(" and ") + more;
        match (places.is_empty(), fate.looped) {
            _ if !is_entry(cx.core, links, sent.arrival.at) => "cannot enter there".into(),
            (true, false) => "is dropped".into(),
            (true, true) => "loops".into(),
            (false, false) => format!("goes to {places}"),
            (false, true) => format!("loops, and goes to {places}"),
        }
    }

    /// The way of one copy under the new program: one that the old does not deliver, if there is such.
    fn path(&self, sent: &Sending, history: &History) -> Result<Vec<Hop>> {
        if self.sides[0].changes_answers() {
            return Ok(Vec::new());
        }
        let [new, old] = [0, 1].map(|index| {
            let (state, packets) = ((history, sent.arrival.length), std::slice::from_ref(&sent.packet));
            self.sides[index].histories(&self.interpreters[index], state, packets, None, MOST_COPIES)
        });
        let (new, old) = (new?.unwrap_or_default(), old?.unwrap_or_default());
        let way = new.iter().min_by_key(|(exit, way)| (old.contains_key(*exit), way.len()));
        Ok(way.map_or(Vec::new(), |(_, way)| Wording::new(self.sides, 0).way(way)))
    }
}
