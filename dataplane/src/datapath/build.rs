//! Checks a network, and resolves its ports, links and actions.

use std::cell::OnceCell;
use std::collections::BTreeSet;
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};
use tagline_compiler::tables::{
    Action, Assignment, Condition, Destination, Link, Network, Next, Rule, Sink, Switch, TagKind,
};
use tagline_compiler::{Field, Location, Pattern, PortNo, SwitchId};

use super::doors::{Doors, build_doors};
use super::express::Express;
use super::fuse::{Fusions, Pipeline, add_empty_way, fuse};
use super::memory::{Exits, Memory, MemoryBuilder, Recalls, RecallsId};
use super::plan::{
    DROP, DROPS, Edit, Effect, EffectId, Entrance, Exit, ExitId, Legend, LinkExit, NO_RULE, SAME_EXIT, Span,
    Stage, TableIndex, TagSet, TagSetId, Then,
};
use super::recalled_ports::{actions, recalled_ports};
use super::{Datapath, DatapathError, DatapathOptions, Egress, EgressId, Ingress};
use crate::classify::{Classifier, RuleId, Setting};
use crate::cpu::Instructions;
use crate::frame::key::{Site, Word};
use crate::frame::{FieldSet, Reach};

pub(super) fn build(
    network: Arc<Network>,
    ports: &[Location],
    options: &DatapathOptions,
) -> Result<Datapath, DatapathError> {
    let ends = network.links.iter().flat_map(|link| &link.to);
    let named = ports.iter().chain(ends.clone()).map(|at| at.switch);
    let mut named = named.chain(options.local_switches.iter().flatten().copied());
    if let Some(unknown) = named.find(|&id| network.switch(id).is_none()) {
        return Err(DatapathError::UnknownSwitch(unknown));
    }
    let local: FxHashSet<SwitchId> = match &options.local_switches {
        Some(chosen) => chosen.iter().copied().collect(),
        None => network.switches.iter().map(|switch| switch.id).collect(),
    };
    if let Some(&port) = ports.iter().find(|port| !local.contains(&port.switch)) {
        return Err(DatapathError::NotLocal(port));
    }
    if network.rule_count() >= 1 << 30 {
        return Err(DatapathError::TooLarge);
    }

    let declared = network.switches.iter();
    let declared =
        declared.flat_map(|switch| switch.ports.iter().map(|&port| Location { switch: switch.id, port }));
    let mut locations: Vec<Location> = declared.chain(ports.iter().chain(ends).copied()).collect();
    locations.retain(|at| local.contains(&at.switch));
    locations.sort_unstable();
    locations.dedup();

    let mut builder = Builder {
        network: &network,
        options,
        table_count: network
            .switches
            .iter()
            .filter(|switch| local.contains(&switch.id))
            .map(|switch| switch.tables.len())
            .sum(),
        links_to: network.links.iter().flat_map(|link| link.to.iter().map(move |&to| (to, link))).collect(),
        tag_sets: FxHashMap::default(),
        sinks: FxHashMap::default(),
        legend: Legend::default(),
        memory: MemoryBuilder::new(&network.schema).map_err(DatapathError::MalformedSchema)?,
        recalled_ports: OnceCell::new(),
        datapath: Datapath {
            network: Arc::clone(&network),
            legend: Arc::default(),
            tables: Vec::new(),
            rule_effects: Vec::new(),
            effects: DROPS.map(|why| Effect::only(Then::Drop(why))).into(),
            edits: Vec::new(),
            exits: Vec::new(),
            entrances: Vec::new(),
            locations,
            link_ends: Vec::new(),
            tag_sets: Vec::new(),
            tag_kind: network.tag_kind,
            reach: Reach::default(),
            express: Express::default(),
            doors: Doors::default(),
            fusions: Fusions::default(),
            memory: Memory::default(),
            instructions: match options {
                DatapathOptions { portable: true, .. } => Instructions::default(),
                DatapathOptions { without_avx512: true, .. } => Instructions::detect().without_avx512(),
                _ => Instructions::detect(),
            },
        },
    };
    builder.add_sinks();
    let (mut previous, mut pipelines) = (None, Vec::new());
    for switch in &network.switches {
        let malformed = |problem| DatapathError::Malformed { switch: switch.id, problem };
        if previous.replace(switch.id) >= Some(switch.id) {
            return Err(malformed("it is out of order"));
        }
        if local.contains(&switch.id) {
            pipelines.push(builder.add_switch(switch).map_err(malformed)?);
        } else {
            switch
                .tables
                .iter()
                .try_for_each(|table| builder.memory.add_remote_table(switch.id, table))
                .map_err(malformed)?;
        }
    }
    let host_port = |egress: &Egress| match *egress {
        Egress::Port(at) if network.link_from(at).is_none() => Some(at),
        _ => None,
    };
    let memory = Memory {
        host_ports: builder.legend.egresses.iter().map(host_port).collect(),
        ..builder.memory.memory
    };
    let mut datapath = Datapath { legend: Arc::new(builder.legend), memory, ..builder.datapath };
    datapath.reach.add(builder.memory.reach);
    // Stateful tables are folded anew for each state instead.
    if !datapath.is_stateful() {
        fuse(&mut datapath, &pipelines);
        if !datapath.link_ends.is_empty() {
            let no_rule = add_empty_way(&mut datapath);
            datapath.doors = build_doors(&datapath, no_rule);
        }
        let only_rule = |table| datapath.tables[table as usize].only_rule;
        datapath.express = Express::new(&datapath, (&datapath.effects, &datapath.edits), only_rule);
    }
    Ok(datapath)
}

/// What is wrong with a switch.
pub(super) type Problem = &'static str;

struct Builder<'a> {
    network: &'a Network,
    options: &'a DatapathOptions,
    /// How many tables the local switches have.
    table_count: usize,
    links_to: FxHashMap<Location, &'a Link>,
    tag_sets: FxHashMap<&'a [u32], TagSetId>,
    sinks: FxHashMap<&'a Sink, Exit>,
    legend: Legend,
    memory: MemoryBuilder<'a>,
    recalled_ports: OnceCell<BTreeSet<Destination>>,
    datapath: Datapath,
}

/// The numbering of one switch's tables and exits.
struct Scope {
    switch: SwitchId,
    first_table: TableIndex,
    table_count: usize,
    exits: Arc<Exits>,
    /// Whether a packet can reach a table with a query or pipe in its `port`.
    sinks_reach_tables: bool,
    recalls_port: bool,
}

impl<'a> Builder<'a> {
    fn add_sinks(&mut self) {
        for sink in &self.network.sinks {
            if !self.sinks.contains_key(sink) {
                let exit = match sink {
                    Sink::Pipe(name) => Exit::Queue(self.add_egress(Egress::Pipe(name.clone()))),
                    Sink::Query(name) => {
                        self.legend.queries.push(name.clone());
                        Exit::Query(self.legend.queries.len() as u32 - 1)
                    }
                };
                self.sinks.insert(sink, exit);
            }
        }
    }

    fn add_egress(&mut self, egress: Egress) -> EgressId {
        self.legend.egresses.push(egress);
        EgressId(self.legend.egresses.len() as u32 - 1)
    }

    fn add_switch(&mut self, switch: &'a Switch) -> Result<Pipeline, Problem> {
        if switch.tables.is_empty() {
            return Err("it has no table");
        }
        let ports = self.datapath.locations[self.datapath.entrances.len()..].iter();
        let ports: Vec<PortNo> = ports.take_while(|at| at.switch == switch.id).map(|at| at.port).collect();
        let actions = actions(switch);
        let mut leading_on = actions.clone().filter(|action| action.next != Next::Output);
        let sinks_reach_tables =
            leading_on.any(|action| matches!(destination(action), Some(Destination::Sink(_))));
        let recalls_port =
            actions.clone().flat_map(|action| &action.recalls).any(|recall| recall.field == Field::Port);
        let mut destinations: FxHashSet<Destination> = actions
            .filter_map(destination)
            .chain(ports.iter().map(|&port| Destination::Port(port)))
            .collect();
        if recalls_port {
            let given = self.datapath.locations.iter().map(|at| at.port);
            let given = given.chain(self.options.remembered_ports.iter().copied());
            destinations.extend(self.recalled_ports.get_or_init(|| recalled_ports(self.network, given)));
        }
        let mut exits =
            Exits { first: self.datapath.exits.len() as ExitId, destinations: Vec::from_iter(destinations) };
        exits.destinations.sort_unstable();
        let scope = Scope {
            switch: switch.id,
            first_table: self.datapath.tables.len() as TableIndex,
            table_count: switch.tables.len(),
            exits: Arc::new(exits),
            sinks_reach_tables,
            recalls_port,
        };

        for &to in &scope.exits.destinations {
            let exit = self.resolve(switch.id, to)?;
            self.datapath.exits.push(exit);
        }
        if recalls_port {
            let tags = Some(self.datapath.tag_sets.len() as TagSetId);
            self.datapath.tag_sets.push(TagSet::new(&[]));
            self.datapath.exits.push(Exit::Link(LinkExit {
                tags,
                ends: Span::default(),
                wire: None,
                has_remote_end: false,
            }));
        }
        let index = self.memory.add_switch(switch.id);
        for port in ports {
            let link = self.links_to.get(&Location { switch: switch.id, port }).copied();
            let tags = link.map(|link| self.tag_set(link)).transpose()?.flatten();
            let exit = scope.exits.find(Destination::Port(port));
            self.datapath.entrances.push(Entrance {
                port: port.0,
                switch: index,
                first_table: scope.first_table,
                exit,
                tags,
            });
        }
        let setting = Setting { tables: self.table_count, sees_sinks: sinks_reach_tables || recalls_port };
        for (index, table) in switch.tables.iter().enumerate() {
            let first = self.datapath.rule_effects.len() as RuleId;
            self.add_rules(&table.rules, index, &scope)?;
            self.legend.tables.push((switch.id, first..first + table.rules.len() as RuleId));
            let reachable = table.rules.iter().take_while(|rule| !rule.conditions.is_empty()).count() + 1;
            let rules = first..first + reachable as RuleId;
            let question = self.memory.add_question(switch.id, table, first)?;
            let classifier = question
                .map_or_else(|| Classifier::new(&table.rules, first, setting), |_| Classifier::of_question());
            let only_rule = (reachable == 1).then_some(first);
            self.datapath.tables.push(Stage { classifier, rules, unfused: None, question, only_rule });
        }
        Ok(Pipeline { tables: scope.first_table..self.datapath.tables.len() as TableIndex, setting })
    }

    fn resolve(&mut self, switch: SwitchId, to: Destination) -> Result<Exit, Problem> {
        let from = match to {
            Destination::Port(port) => Location { switch, port },
            Destination::Sink(id) => {
                let sink = self.network.sinks.get(id.0 as usize).ok_or("an action names an unknown query")?;
                return Ok(self.sinks[sink]);
            }
        };
        let Some(link) = self.network.link_from(from) else {
            return Ok(Exit::Queue(self.add_egress(Egress::Port(from))));
        };
        if link.to.is_empty() {
            return Err("a link has no end");
        }
        if link.to.iter().any(|to| self.links_to[to].tags != link.tags) {
            return Err("links that end at one port have different tags");
        }
        let wired = &self.options.wired_ports;
        let unwired = link.to.iter().filter(|to| !(wired.contains(&from) && wired.contains(to)));
        let ends: Vec<Ingress> = unwired.filter_map(|&to| self.datapath.ingress(to)).collect();
        let has_remote_end = ends.len() < link.to.len();
        let wire = if has_remote_end {
            Some(Egress::Port(from))
        } else {
            self.options.output_links.then_some(Egress::Link(from))
        };
        Ok(Exit::Link(LinkExit {
            tags: self.tag_set(link)?,
            ends: Span::append(&mut self.datapath.link_ends, ends),
            wire: wire.map(|egress| self.add_egress(egress)),
            has_remote_end,
        }))
    }

    fn tag_set(&mut self, link: &'a Link) -> Result<Option<TagSetId>, Problem> {
        let kind = self.network.tag_kind;
        if link.tags.iter().any(|tag| !(u32::from(kind != TagKind::Vlan)..=kind.max_tag()).contains(tag)) {
            return Err("a link has a tag that does not fit on the wire");
        }
        let sets = &mut self.datapath.tag_sets;
        Ok((!link.tags.is_empty()).then(|| {
            *self.tag_sets.entry(&link.tags).or_insert_with(|| {
                sets.push(TagSet::new(&link.tags));
                sets.len() as TagSetId - 1
            })
        }))
    }

    fn add_rules(&mut self, rules: &[Rule], table: usize, scope: &Scope) -> Result<(), Problem> {
        let mut known: FxHashMap<&[Action], EffectId> = FxHashMap::from_iter([(&[][..], DROP)]);
        for rule in rules {
            if !rule.conditions.is_sorted_by(|a, b| a.field < b.field) {
                return Err("a rule's conditions are not in field order");
            }
            for condition in &rule.conditions {
                check(condition)?;
                self.datapath.reach.read(condition.field);
            }
            let effect = match known.get(&*rule.actions) {
                Some(&effect) => effect,
                None => {
                    let effect = self.add_actions(&rule.actions, table, scope)?;
                    *known.entry(&rule.actions).or_insert(effect)
                }
            };
            self.datapath.rule_effects.push(effect);
        }
        self.datapath.rule_effects.push(NO_RULE);
        Ok(())
    }

    fn add_actions(&mut self, actions: &[Action], table: usize, scope: &Scope) -> Result<EffectId, Problem> {
        let (mut effects, mut writes) = (Vec::new(), Vec::new());
        for action in actions {
            let then = match action.next {
                Next::Output => Then::Output,
                Next::Table(next) if (table + 1..scope.table_count).contains(&(next.0 as usize)) => {
                    Then::Table(scope.first_table + next.0)
                }
                Next::Table(_) => return Err("an action goes to a table that does not follow its own"),
                Next::Write(write) => {
                    writes.push(write);
                    continue;
                }
            };
            let rest = self.lower(action, then, scope)?;
            effects.push(self.add_recalls(action, rest, scope)?);
        }
        let may_be_at_sink = scope.sinks_reach_tables || scope.recalls_port;
        let effect =
            Effect::of_copies(effects, &mut self.datapath.effects, &self.datapath.exits, may_be_at_sink);
        let id = self.datapath.effects.len() as EffectId;
        self.datapath.effects.push(Effect { marks: self.memory.add_writes(id, writes)?, ..effect });
        Ok(id)
    }

    /// Puts an action's recalls before the rest of it, since they read the fields as they entered the table.
    fn add_recalls(&mut self, action: &Action, rest: Effect, scope: &Scope) -> Result<Effect, Problem> {
        if action.recalls.is_empty() {
            return Ok(rest);
        }
        let mut fields = Vec::new();
        for recall in &action.recalls {
            if !recall.field.is_assignable()
                || action.assignments.iter().any(|other| other.field == recall.field)
            {
                return Err("an action recalls a field that it assigns, or that cannot be assigned");
            }
            self.datapath.reach.write(recall.field);
            fields.push((recall.field, self.memory.reading(scope.switch, recall.value)?));
        }
        let recalls = &mut self.memory.memory.recalls;
        recalls.push(Recalls {
            fields,
            rest: self.datapath.effects.len() as EffectId,
            exits: Arc::clone(&scope.exits),
        });
        self.datapath.effects.push(rest);
        Ok(Effect::only(Then::Recall(recalls.len() as RecallsId - 1)))
    }

    fn lower(&mut self, action: &Action, then: Then, scope: &Scope) -> Result<Effect, Problem> {
        let mut effect = Effect::only(then);
        effect.exit = destination(action).map_or(SAME_EXIT, |to| scope.exits.find(to));
        // The bit of `port` that marks a query is in another word, and matters only to later tables.
        let sinks_matter = action.next != Next::Output && scope.sinks_reach_tables;
        let mut edits = Vec::new();
        for &Assignment { field, value } in &action.assignments {
            if !field.is_assignable() {
                return Err("an action assigns a field that cannot be assigned");
            }
            if !matches!(field, Field::Port | Field::Tag) {
                effect.assigned.add(FieldSet::of(&[field]));
                self.datapath.reach.write(field);
            }
            let site = Site::of(field);
            for (piece, value) in site.split(value) {
                let (keep, set) = (!piece.mask(), piece.place(value));
                if piece.word == Word::Place {
                    effect.place = (effect.place.0 & keep, effect.place.1 & keep | set);
                } else if field != Field::Port || sinks_matter {
                    edits.push(Edit { word: piece.word, needs: site.needs as u32, keep, set });
                }
            }
        }
        effect.edits = Span::append(&mut self.datapath.edits, edits);
        Ok(effect)
    }
}

/// What an action assigns to `port`.
pub(super) fn destination(action: &Action) -> Option<Destination> {
    let assignment = action.assignments.iter().rfind(|assignment| assignment.field == Field::Port)?;
    Some(Destination::from_value(assignment.value & Field::Port.all_ones()))
}

fn check(&Condition { field, pattern }: &Condition) -> Result<(), Problem> {
    let fits = match pattern {
        Pattern::Masked { value, mask } => value & !mask == 0 && mask <= field.all_ones(),
        Pattern::Range { low, high } => low <= high && high <= field.all_ones(),
        Pattern::Absent => true,
    };
    match field {
        Field::Switch => Err("a rule tests `switch`"),
        _ if !fits => Err("a rule's pattern does not fit its field"),
        _ => Ok(()),
    }
}
