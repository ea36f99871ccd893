//! Flooding this broker's statement, and looking up those of all brokers.

use eddy_filter::Filter;
use eddy_protocol::frame::{Close, Extension, Holding, Reading, Statement};
use eddy_protocol::{BrokerId, Coverage, Moment};

use super::{Holder, Holders, HoldersMut};
use crate::core::ids::ConnectionId;
use crate::core::overlay::Tree;
use crate::core::subscriptions::parse_peer_filter;
use crate::core::transport::Outcome;

pub struct Known {
    statement: Statement,
    /// One for each holding.
    filters: Vec<Filter>,
    received: Moment,
}

impl Known {
    fn new(statement: Statement, received: Moment) -> Result<Self, Close> {
        let filters = statement.holdings.iter().map(|holding| parse_peer_filter(&holding.filter));
        Ok(Self { filters: filters.collect::<Result<_, _>>()?, statement, received })
    }

    /// The statement as it would be made at a later time, if nothing has changed.
    fn aged(&self, now: Moment) -> Statement {
        // Two working clocks differ in speed by less than a thousandth.
        let passed = now.since(self.received) - now.since(self.received) / 1000;
        let mut statement = self.statement.clone();
        statement.clock.moment = statement.clock.moment + passed;
        statement.holdings.iter_mut().for_each(|one| one.age = one.age.saturating_add(passed));
        statement
    }
}

/// A holder, as its broker's latest statement describes it.
#[derive(Clone, Copy)]
pub struct Stated<'a> {
    pub holder: Holder,
    pub filter: &'a Filter,
    pub holding: &'a Holding,
    /// When it was created, or a little later.
    pub created: Moment,
}

impl Stated<'_> {
    pub fn is_store(&self) -> bool {
        self.holding.copy_of.is_none()
    }

    /// Whether it may have any of an origin's items. A store may have more than it has stated.
    pub fn may_have_any(&self, origin: BrokerId) -> bool {
        self.is_store() || !self.holding.held.of(origin).is_empty()
    }
}

impl Holders {
    /// Every holder in a statement, within reach or not.
    pub fn all(&self) -> impl Iterator<Item = Stated<'_>> {
        self.statements.keys().flat_map(|&broker| self.at(broker))
    }

    pub fn at(&self, broker: BrokerId) -> impl Iterator<Item = Stated<'_>> {
        self.statements.get(&broker).into_iter().flat_map(move |known| {
            known.statement.holdings.iter().zip(&known.filters).map(move |(holding, filter)| {
                let holder = Holder { broker, id: Some(holding.id) };
                Stated { holder, filter, holding, created: known.received - holding.age }
            })
        })
    }

    pub fn get(&self, holder: Holder) -> Option<Stated<'_>> {
        self.at(holder.broker).find(|stated| stated.holder == holder)
    }

    /// The holders within reach, nearest first.
    pub fn within_reach(&self, tree: &Tree) -> Vec<Stated<'_>> {
        let mut all = Vec::from_iter(self.all().filter(|one| tree.contains(one.holder.broker)));
        all.sort_by_key(|one| tree.distance_to(one.holder.broker));
        all
    }

    /// Takes up the statements that an earlier run saved, at a time.
    pub(super) fn restore_statements(&mut self, statements: Vec<Statement>, saved: Moment) {
        for known in statements.into_iter().filter_map(|one| Known::new(one, saved).ok()) {
            self.statements.insert(known.statement.broker, known);
        }
    }

    /// Converts a time on this broker's clock to another broker's, by the reading in that one's statement. The
    /// result errs early, so a fetch of the items accepted since then misses none.
    pub fn clock_at(&self, broker: BrokerId, moment: Moment) -> Option<Reading> {
        let Known { statement: Statement { clock, .. }, received, .. } =
            self.statements.get(&broker)?;
        let (before, after) = (received.since(moment), moment.since(*received));
        let moment = clock.moment - before - before / 1000 + (after - after / 1000);
        Some(Reading { moment, ..*clock })
    }
}

impl HoldersMut<'_> {
    /// Tells the journal where the stated copies of each absent origin's journal end.
    pub fn review_copies(&mut self) {
        self.journal.review_copy_lists(self.overlay.tree(), |broker, id, origin| {
            let stated = self.holders.get(Holder { broker, id: Some(id) })?;
            Some(stated.holding.held.of(origin).end())
        });
    }

    /// The absent brokers' statements of their stores, as of a time, for the data folder.
    ///
    /// A store may have had live items since its statement, and a restart makes this broker forget how far
    /// it had heard an absent origin to go. So those items are saved as holes of the store.
    pub(super) fn statements_to_save(&self, now: Moment) -> Vec<Statement> {
        let (origins, tree) = (self.journal.origins(), self.overlay.tree());
        let heard = Coverage::up_to(self.journal.positions(self.context));
        let to_save = |known: &Known| {
            let mut statement = known.aged(now);
            for (saved, stated) in statement.holdings.iter_mut().zip(&known.statement.holdings) {
                let is_owed = |id| {
                    let created = known.received - stated.age;
                    !tree.contains(id)
                        && origins.get(id).is_some_and(|it| it.was_seen_after(created))
                };
                let owed = heard.of_origins(is_owed).without(&stated.held).without(&stated.excused);
                saved.holes.add(&owed);
            }
            statement.holdings.retain(|holding| holding.copy_of.is_none());
            statement
        };
        let with_stores = self.holders.absent().filter(|(_, stores)| !stores.is_empty());
        let known = with_stores.filter_map(|(one, _)| self.holders.statements.get(&one.origin));
        known.map(to_save).collect()
    }

    /// Floods what this broker's holders have, unless its last statement says the same.
    pub fn state(&mut self, holdings: Vec<Holding>) {
        let (broker, run) = (self.context.id, self.context.run_start);
        let last = self.holders.statements.get(&broker).map(|known| &known.statement);
        let stated = last.map_or(&[][..], |last| &last.holdings);
        let is_same =
            |(old, new): (&Holding, &Holding)| *old == Holding { age: old.age, ..new.clone() };
        // A broker with a data folder may have made a statement in an earlier run.
        let is_due = last.is_none() && self.context.is_durable();
        if !is_due && stated.len() == holdings.len() && stated.iter().zip(&holdings).all(is_same) {
            return;
        }
        let revision = last.map_or(run.0, |last| last.revision) + 1;
        let clock = Reading { run, moment: self.context.now.moment };
        self.learn(None, Statement { broker, revision, clock, holdings })
            .expect("this broker has parsed its own filters before");
    }

    pub fn receive_statement(&mut self, from: ConnectionId, statement: Statement) -> Outcome {
        let known = self.holders.statements.get(&statement.broker);
        let is_newer = known.is_none_or(|known| known.statement.revision < statement.revision);
        match is_newer && statement.broker != self.context.id {
            true => self.learn(Some(from), statement),
            false => Ok(()),
        }
    }

    fn learn(&mut self, from: Option<ConnectionId>, statement: Statement) -> Outcome {
        let known = Known::new(statement.clone(), self.context.now.moment)?;
        self.holders.absences.note_statement(statement.broker);
        self.overlay.flood(self.transport, from, &Extension::Statement(Box::new(statement)));
        self.holders.statements.insert(known.statement.broker, known);
        self.holders.revision += 1;
        Ok(())
    }

    /// Tells a new peer of every statement, and of the brokers that are absent or forgotten.
    pub fn greet(&mut self, link: ConnectionId) {
        for known in self.holders.statements.values() {
            let broker = known.statement.broker;
            if self.overlay.state(broker).is_some() || self.holders.is_absent(broker) {
                let statement = Box::new(known.aged(self.context.now.moment));
                self.transport.send(link, Extension::Statement(statement));
            }
        }
        self.send_absences(link);
    }

    /// Runs at each tick. It drops what has been remembered for long enough.
    pub fn review(&mut self) {
        self.drop_old_absences();
        let horizon = self.context.now.moment - self.context.settings.overlay.link_timeout;
        let Holders { statements, absences, .. } = &mut *self.holders;
        // A statement can arrive a little before its broker's link state.
        statements.retain(|&broker, known| {
            known.received > horizon || self.overlay.tree().contains(broker) || absences.has(broker)
        });
    }
}
