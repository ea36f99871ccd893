//! One round of a plan: asking the next holders, or else judging the answer.

use eddy_filter::Filter;
use eddy_protocol::frame::{Extension, Incomplete, Query, Scope, SourceRoute};
use eddy_protocol::{BrokerId, Coverage, Moment, Position, RequestId};

use super::stores::{Group, KnownStore};
use super::{PAUSE, Plan, Reply, State, Visit};
use crate::core::requests::RequestsMut;
use crate::core::requests::strategy::{self, Next};
use crate::core::subscriptions::parse_peer_filter;

/// How many times stores are asked again if one is behind an origin that is within reach.
const RETRIES_TO_CATCH_UP: u32 = 20;

/// How many times holders are asked again after any other lack that may soon pass.
const RETRIES: u32 = 3;

/// Whom to ask next, and for what.
enum Choice {
    /// The best store of a filter, for all that it has.
    Nearest(Filter),
    Store(BrokerId, Filter, Coverage),
    /// The journal of each origin in this coverage.
    Journals(Coverage),
}

impl Plan {
    /// What the answers so far lack of a stored filter. `None` if nobody has been asked for that.
    pub(super) fn lacking(
        &self,
        request: &Filter,
        stored: &Filter,
        wanted: &Coverage,
    ) -> Option<Coverage> {
        let serving =
            Vec::from_iter(self.visits.iter().filter(|visit| visit.serves(request, stored)));
        if serving.iter().any(|visit| matches!(visit.reply, Reply::Trusted)) {
            return Some(Coverage::default());
        }
        let lacking =
            serving.iter().fold(wanted.clone(), |rest, visit| rest.without(&visit.answered()));
        serving.iter().any(|visit| visit.store.is_some()).then_some(lacking)
    }

    fn visits_to<'a>(
        &'a self,
        broker: BrokerId,
        store: Option<&'a str>,
    ) -> impl Iterator<Item = &'a Visit> {
        self.visits
            .iter()
            .filter(move |visit| visit.broker == broker && visit.store.as_deref() == store)
    }

    fn has_asked(&self, broker: BrokerId, store: &Filter) -> bool {
        self.visits_to(broker, Some(store.text())).any(|visit| !visit.is_stale)
    }

    /// What a journal has not been asked for.
    fn unasked_of_journals(&self, ranges: Coverage) -> Coverage {
        let asked = self.visits.iter().filter(|visit| visit.store.is_none() && !visit.is_stale);
        asked.filter_map(|visit| visit.within.as_ref()).fold(ranges, Coverage::without)
    }
}

impl RequestsMut<'_> {
    pub fn plan(&mut self, id: RequestId) {
        self.requests.pending.wake(id);
        if !self.fix_history_start(id) {
            return;
        }
        let Some(request) = self.requests.pending.get(id) else { return };
        let Some(plan) = &request.plan else { return };
        let groups = self.groups(&request.filter);
        let mut choices = self.choose_holders(plan, &request.filter, &groups);
        choices.truncate(if request.query.first { 1 } else { usize::MAX });
        let verdict = choices.is_empty().then(|| self.judge(plan, &request.filter, &groups));
        let is_stored = is_stored(&groups, &request.filter);
        choices.into_iter().for_each(|choice| self.visit(id, choice, &groups));

        let now = self.context.now.moment;
        let Some(request) = self.requests.pending.get_mut(id) else { return };
        let Some(plan) = &mut request.plan else { return };
        plan.history.iter_mut().for_each(|history| history.is_stored = is_stored);
        let has_sent = request.merge.as_ref().is_some_and(|merge| merge.last().is_some());
        let should_wait = plan.history.as_ref().is_some_and(|history| {
            history.should_wait(
                has_sent,
                (self.holders.last_departure(), self.context.started),
                now,
            )
        });
        plan.state = match verdict {
            None => State::Due(Moment::LONG_AGO),
            Some(Err((_, most_retries))) if should_wait || plan.retries < most_retries => {
                plan.retries += u32::from(!should_wait);
                let may_change =
                    |one: &&mut Visit| one.store.is_some() || matches!(one.reply, Reply::Failed(_));
                plan.visits.iter_mut().filter(may_change).for_each(|visit| visit.is_stale = true);
                State::Due(now + PAUSE)
            }
            Some(verdict) => {
                plan.missing = verdict.err().map(|(reason, _)| reason);
                if let Some(reason) = plan.missing.clone().filter(|_| request.merge.is_some()) {
                    let notice = Extension::Lacking(request.asker.id, reason);
                    self.transport.send(request.asker.connection, notice);
                }
                State::Settled
            }
        };
    }

    fn choose_holders(&self, plan: &Plan, request: &Filter, groups: &[Group]) -> Vec<Choice> {
        let (mut choices, mut chosen) = (Vec::new(), Vec::<&Filter>::new());
        // The first round compares no coverage, so it can skip the work of gathering the stores'.
        let wanted =
            if plan.visits.is_empty() { plan.stood.clone() } else { self.wanted(plan, groups) };
        let askable = |ranges: &Coverage| {
            plan.unasked_of_journals(ranges.of_origins(|id| self.overlay.tree().contains(id)))
        };
        let mut from_journals = Coverage::default();
        for Group { filter, stores } in groups {
            if chosen.iter().any(|other| other.covers(request) || other.covers(filter)) {
                continue;
            }
            let (asked, mut unasked): (Vec<_>, Vec<_>) =
                stores.iter().partition(|one| plan.has_asked(one.broker, filter));
            unasked.retain(|one| one.absent.is_none());
            let choice = match plan.lacking(request, filter, &wanted) {
                None if asked.is_empty() && !unasked.is_empty() => {
                    Some(Choice::Nearest(filter.clone()))
                }
                None => unasked.first().map(|one| {
                    Choice::Store(one.broker, filter.clone(), wanted.clone().with_unplaced())
                }),
                Some(lacking) => {
                    // If a store that has answered lacks items that it should have, they are mostly still on
                    // their way to it. So their origins' journals are asked for them.
                    let meant =
                        |one: &KnownStore| self.meant_for(plan, one.broker, filter, &lacking);
                    let behind = asked
                        .iter()
                        .fold(Coverage::default(), |all, one| all.union(&askable(&meant(one))));
                    // A store that is known to have some of the rest is asked in the same round.
                    let stated = |one: &KnownStore| {
                        let holding = self.holding_of(plan, one.broker, filter);
                        holding
                            .map(|(own, _)| lacking.clone().intersection(&own.held))
                            .unwrap_or_default()
                    };
                    let farther = unasked.iter().find(|one| {
                        !meant(one).is_empty() && (behind.is_empty() || !stated(one).is_empty())
                    });
                    from_journals.add(
                        &behind
                            .clone()
                            .without(&farther.map(|one| stated(one)).unwrap_or_default()),
                    );
                    if behind.is_empty() && farther.is_none() {
                        stores.iter().for_each(|one| from_journals.add(&askable(&meant(one))));
                    }
                    farther.map(|one| Choice::Store(one.broker, filter.clone(), lacking.clone()))
                }
            };
            chosen.extend(choice.is_some().then_some(filter));
            choices.extend(choice);
        }
        if plan.reads_journals(is_stored(groups, request))
            && choices.is_empty()
            && from_journals.is_empty()
        {
            let wanted = match plan.history {
                Some(_) => wanted,
                // With no subscription, this broker may not have heard of an origin's items at all.
                None => {
                    Coverage::up_to(self.overlay.tree().members().map(|id| (id, Position::END)))
                }
            };
            from_journals = askable(&plan.lacking(request, request, &wanted).unwrap_or(wanted));
        }
        choices.extend((!from_journals.is_empty()).then_some(Choice::Journals(from_journals)));
        choices
    }

    /// Fails with why the answer is incomplete, and how many times in all it is worth asking again.
    fn judge(
        &self,
        plan: &Plan,
        request: &Filter,
        groups: &[Group],
    ) -> Result<(), (Incomplete, u32)> {
        let wanted = self.wanted(plan, groups);
        for visit in &plan.visits {
            // The store may have moved, or have been removed in the middle of its answer.
            if let (Reply::Failed(reason), Some(_)) = (&visit.reply, &visit.store)
                && plan.lacking(request, &visit.serves[0], &wanted).is_none()
                && !self.holders.is_absent(visit.broker)
            {
                return Err((reason.clone(), RETRIES));
            }
        }
        for Group { filter, stores } in groups {
            let lacking = plan.lacking(request, filter, &wanted);
            // An absent store is named before a range, since it may well have that range.
            for KnownStore { broker, absent } in stores.iter().rev() {
                let meant = lacking.as_ref().filter(|_| !self.holders.has_unknown_stores(*broker));
                let meant = meant.map(|lacking| self.meant_for(plan, *broker, filter, lacking));
                if meant.as_ref().is_some_and(Coverage::is_empty) {
                    continue;
                }
                let name = absent.clone().unwrap_or_else(|| self.overlay.name_of(*broker));
                let store = format!("the store of {:?} at broker {name:?}", filter.text());
                let Some(meant) = meant.filter(|_| absent.is_none()) else {
                    let what = format!("{store} is out of reach, and no other has all its items");
                    return Err((
                        Incomplete::Missing(what),
                        u32::from(lacking.is_some()) * RETRIES,
                    ));
                };
                return Err(self.explain_lack(plan, (*broker, filter), &store, meant));
            }
        }
        if plan.is_for_latest {
            return match is_stored(groups, request) {
                true => Ok(()),
                false => judge_unstored_latest(plan, request).map_err(|reason| (reason, 0)),
            };
        }
        let Some(history) = &plan.history else { return Ok(()) };
        history.judge(plan).map_err(|reason| (reason, 0))?;
        self.judge_journals(plan, request).map_err(|reason| (reason, RETRIES))
    }

    /// Fails a history if a journal that it needed did not answer. Only the history can bring the items up to
    /// its start, so they would otherwise be lost with no gap. A journal is not needed if a store of the whole
    /// filter has had any of that origin's items, since such a store has fetched all that the journal had.
    fn judge_journals(&self, plan: &Plan, request: &Filter) -> Result<(), Incomplete> {
        let origins = self.journal.origins();
        let serving = plan.visits.iter().filter(|visit| visit.serves(request, request));
        let (stores, journals): (Vec<_>, Vec<_>) = serving.partition(|one| one.store.is_some());
        // A journal may have been asked only for the few items that a narrower store was behind by.
        let asked = journals.iter().filter_map(|visit| visit.within.as_ref());
        let unasked = asked.fold(plan.stood.clone(), Coverage::without);
        let is_stored = |id| {
            stores.iter().any(|visit| match &visit.reply {
                Reply::Held(own) => {
                    !own.held.of(id).is_empty() || own.evicted_origins.contains(&id)
                }
                _ => true,
            })
        };
        let may_have_journal = |id| match origins.get(id) {
            Some(origin) => {
                origin.gone_since().is_none() || self.holders.is_absent(id) && !origin.has_stopped()
            }
            // A broker that has restarted knows of an origin that is away only from its list of absent brokers.
            None => self.holders.is_absent(id),
        };
        match unasked.ends().find(|&(origin, _)| may_have_journal(origin) && !is_stored(origin)) {
            Some((origin, _)) => Err(Incomplete::Missing(format!(
                "the journal of broker {:?} is out of reach, and no store has all its items",
                self.holders.name_of(origins, origin)
            ))),
            None => Ok(()),
        }
    }

    fn explain_lack(
        &self,
        plan: &Plan,
        (broker, filter): (BrokerId, &Filter),
        store: &str,
        meant: Coverage,
    ) -> (Incomplete, u32) {
        let failure = plan.visits_to(broker, Some(filter.text())).last().map(|visit| &visit.reply);
        let range = meant.ranges().next();
        let (Some((origin, range)), false) = (range, matches!(failure, Some(Reply::Failed(_))))
        else {
            let reason = match failure {
                Some(Reply::Failed(reason)) => reason.clone(),
                _ => Incomplete::OverlayChanged,
            };
            return (reason, RETRIES);
        };
        let what = format!(
            "{store} lacks the items that broker {:?} accepted at positions {} to {}, and nobody within reach has them",
            self.holders.name_of(self.journal.origins(), origin),
            range.start.plus(1),
            range.end
        );
        let holes = self.holding_of(plan, broker, filter).map(|(holding, _)| &holding.holes);
        let unheard = meant.clone().without(holes.unwrap_or(&Coverage::default()));
        let retries = match unheard.ends().any(|(origin, _)| self.overlay.tree().contains(origin)) {
            true => RETRIES_TO_CATCH_UP,
            false => u32::from(!unheard.is_empty()) * RETRIES,
        };
        (Incomplete::Missing(what), retries)
    }

    fn visit(&mut self, id: RequestId, choice: Choice, groups: &[Group]) {
        let Some(request) = self.requests.pending.get(id) else { return };
        let Some(plan) = &request.plan else { return };
        let route_to = |this: &Self, broker, store: &str| SourceRoute {
            route: this.overlay.tree().route_to(broker),
            store: store.into(),
        };
        let (own, reads_journals) =
            (request.filter.clone(), plan.reads_journals(is_stored(groups, &request.filter)));
        // A last value may lie beyond a history's start, with all the earlier ones gone.
        let ends_at_start = plan.history.is_some() && !plan.is_for_latest;
        match choice {
            Choice::Nearest(stored) => {
                let within = ends_at_start.then(|| plan.stood.clone().with_unplaced());
                let mut strategy = strategy::to_store(
                    &self.context.settings,
                    &request.query,
                    stored.text().into(),
                );
                if let Next::Store(route) = self.choose(id, &mut *strategy) {
                    self.open_visit(id, route, (own, vec![stored]), within, false);
                }
            }
            Choice::Store(broker, stored, within) => {
                let route = route_to(self, broker, stored.text());
                self.open_visit(id, route, (own, vec![stored]), Some(within), false);
            }
            Choice::Journals(ranges) => {
                // A journal stands in for stores, so it must not add what they would not keep.
                let stored = Vec::from_iter(groups.iter().map(|group| group.filter.clone()));
                let narrowed = (!reads_journals && !stored.iter().any(|one| one.covers(&own)))
                    .then(|| {
                        parse_peer_filter(
                            Filter::all([own.clone(), Filter::any(stored.clone())]).text(),
                        )
                        .ok()
                    });
                let asked =
                    narrowed.flatten().map_or((own.clone(), vec![own]), |filter| (filter, stored));
                for (origin, _) in ranges.ends() {
                    let (route, within) =
                        (route_to(self, origin, ""), ranges.of_origins(|one| one == origin));
                    self.open_visit(id, route, asked.clone(), Some(within), true);
                }
            }
        }
    }

    fn open_visit(
        &mut self,
        id: RequestId,
        to: SourceRoute,
        (filter, serves): (Filter, Vec<Filter>),
        within: Option<Coverage>,
        is_for_journal: bool,
    ) {
        let Some(request) = self.requests.pending.get(id) else { return };
        let broker = to.route.last().copied().unwrap_or(self.context.id);
        let (store, is_own_journal) =
            ((!is_for_journal).then(|| to.store.clone()), is_for_journal && to.route.is_empty());
        let query = Query { filter: filter.text().into(), ..request.query.clone() };
        let scope = Scope { paging: request.paging(), within, is_for_journal };
        let input =
            if is_own_journal { None } else { self.send_by_route(id, to, query, Some(&scope)) };
        let reply = if input.is_some() || is_own_journal {
            Reply::Awaited
        } else {
            Reply::Failed(Incomplete::OverlayChanged)
        };
        let ranges = scope
            .within
            .as_ref()
            .filter(|_| is_own_journal)
            .map(|within| within.of(broker).clone());
        let visit = Visit {
            broker,
            store,
            serves,
            within: scope.within,
            input,
            reply,
            has_responded: false,
            is_stale: false,
        };
        let Some(plan) = self.requests.pending.get_mut(id).and_then(|one| one.plan.as_mut()) else {
            return;
        };
        plan.visits.push(visit);
        if let Some(ranges) = ranges {
            self.ask_own_journal(id, ranges, filter);
        }
    }
}

/// Whether a store covers a request's whole filter.
fn is_stored(groups: &[Group], request: &Filter) -> bool {
    groups.iter().any(|group| group.filter.covers(request))
}

/// With no store of its whole filter, an answer has the last values only if the journals still have every item.
fn judge_unstored_latest(plan: &Plan, request: &Filter) -> Result<(), Incomplete> {
    let journals = Vec::from_iter(plan.visits.iter().filter(|visit| visit.store.is_none()));
    let is_whole =
        |visit: &&Visit| matches!(&visit.reply, Reply::Held(own) if own.evicted_until.is_none());
    let serving = journals.iter().filter(|visit| visit.serves(request, request));
    let lacking = serving.fold(plan.stood.clone(), |rest, visit| rest.without(&visit.answered()));
    match lacking.is_empty() && journals.iter().all(is_whole) {
        true => Ok(()),
        false => Err(Incomplete::Missing(
            "no store has the whole filter, and the journals lack some items, so keys may be missing and values may be old; add a store with latest_by".into(),
        )),
    }
}
