//! Which subsystem or pipeline each frame and event goes to, who may send which frame, and the order in
//! which deferred work and timers run.

use eddy_protocol::frame::{
    AnyFrame, Ask, BroadcastBody, Close, CloseCode, Extension, Fetch, FileFrame, FromClient,
    Message, Noted, Peer, Request, ToClient, Unicast,
};
use eddy_protocol::{Frame, RecordId};

use super::events::{Event, RoundWaiter};
use super::ids::{ConnectionId, Fetcher};
use super::journal::LAST_HEARD;
use super::requests::{Asker, Incoming};
use super::subscriptions::parse_peer_filter;
use super::transport::{ConnectionRole, Outcome, violation};
use super::{Core, delivery};

/// Frames.
impl Core {
    pub(super) fn dispatch(&mut self, from: ConnectionId, frame: AnyFrame) -> Outcome {
        self.transport.heard(from, self.context.now.moment);
        self.transport.count_received(from, &frame);
        if let items @ 1.. = repaired_items(&frame) {
            self.overlay.count_traffic(from, |traffic| traffic.repairs_received += items);
        }
        match frame {
            AnyFrame::Greeting(frame, capabilities) => {
                self.transport.set_capabilities(from, capabilities);
                self.dispatch_base(from, *frame)
            }
            AnyFrame::Extension(frame) => self.dispatch_extension(from, frame),
            other => self.dispatch_base(from, other.into_base()),
        }
    }

    fn dispatch_extension(&mut self, from: ConnectionId, frame: Extension) -> Outcome {
        let Some(role) = self.transport.role(from).cloned() else { return Ok(()) };
        match (role, frame) {
            (_, Extension::Unknown) => self.dispatch_base(from, Frame::Unknown)?,
            (ConnectionRole::Client(_) | ConnectionRole::Peer, Extension::Timing(timing)) => {
                self.transport.receive_timing(from, &timing, self.context.now.moment);
            }
            (ConnectionRole::Peer, Extension::Stream(frame)) => {
                self.refresh_tree();
                if let Some(own) = self.overlay.receive_stream(&mut self.transport, from, *frame) {
                    self.delivery_mut().receive_stream(own);
                }
            }
            (ConnectionRole::Client(_), Extension::Ask(id, ask)) => {
                self.ask(Asker::local(from, id), *ask, None)?
            }
            (ConnectionRole::Client(_), Extension::AskAndWait(id, ask, wait)) => {
                self.ask(Asker::local(from, id), *ask, Some(wait))?
            }
            (ConnectionRole::Client(_), Extension::Forget(number, forget)) => {
                self.refresh_tree();
                self.holders_mut().forget(from, number, forget);
            }
            (ConnectionRole::Client(_), Extension::AcknowledgeAtOnce) => {
                self.transport.stop_delaying_acknowledgements(from)
            }
            (ConnectionRole::Client(_), Extension::Barrier(number)) => {
                self.delivery_mut().add_barrier(from, number)?
            }
            (ConnectionRole::Peer, Extension::Scoped(scoped)) => {
                self.dispatch_request(
                    from,
                    false,
                    Noted { scope: Some(scoped.scope), ..scoped.request.into() },
                )?;
            }
            (ConnectionRole::Peer, Extension::Noted(noted)) => {
                self.dispatch_request(from, false, *noted)?
            }
            (ConnectionRole::Peer, Extension::ResponseNotes(id, notes)) => {
                self.requests.receive_notes((from, id), notes)
            }
            (ConnectionRole::Peer, Extension::CacheSignal(signal)) => {
                self.cache.receive_signal(from, signal)
            }
            (ConnectionRole::Peer, Extension::WantSummaries(time)) => {
                let Self { context, transport, overlay, cache, .. } = self;
                cache.summaries_mut().want(time, Some(from), (context, transport, overlay));
            }
            (ConnectionRole::Peer, Extension::Summary(summary, is_whole)) => {
                let Self { context, transport, cache, .. } = self;
                cache.summaries_mut().receive(
                    from,
                    (&summary, is_whole),
                    transport,
                    context.now.moment,
                );
            }
            (ConnectionRole::Client(record), Extension::File(number, frame)) => {
                self.refresh_tree();
                let is_search = matches!(*frame, FileFrame::Find(_) | FileFrame::Remove(..));
                let absent = if is_search {
                    self.delivery_mut().out_of_reach(record)
                } else {
                    Default::default()
                };
                self.files_mut().receive_from_client((from, number), *frame, &absent)?;
            }
            (ConnectionRole::Peer, Extension::File(number, frame)) => {
                self.refresh_tree();
                self.files_mut().receive_from_peer((from, number), *frame)?;
            }
            (ConnectionRole::Client(record), Extension::FromApp(frame)) => {
                self.receive_from_app((from, record), *frame)?
            }
            (ConnectionRole::Peer, Extension::AppPeer(frame)) => {
                self.receive_from_app_peer(from, *frame)?
            }
            (ConnectionRole::Peer, Extension::Transfer(transfer)) => {
                self.carrying_mut().receive(from, transfer)?
            }
            (ConnectionRole::Peer, Extension::Held(id, holding)) => {
                self.requests_mut().receive_holding((from, id), &holding);
            }
            (ConnectionRole::Peer, Extension::Statement(statement)) => {
                self.holders_mut().receive_statement(from, *statement)?;
                self.holders_mut().review_copies();
            }
            (ConnectionRole::Peer, Extension::Absences(all, memory)) => {
                self.refresh_tree();
                self.holders_mut().receive_absences(from, all, memory);
                for notice in self.holders_mut().take_carried_origins() {
                    self.step(|core| core.journal_mut().learn_notice(None, notice));
                }
            }
            (ConnectionRole::Peer, Extension::Forgotten(number, forget)) => {
                self.holders_mut().receive_forgotten(Some(from), number, forget);
            }
            (ConnectionRole::Peer, Extension::CopyList(list)) => {
                self.journal_mut().receive_copy_list(from, *list);
            }
            (ConnectionRole::Peer, Extension::CopyPart(part)) => {
                self.journal_mut().receive_copy_part(from, part)?;
            }
            (ConnectionRole::Peer, Extension::Copied(upto)) => {
                self.refresh_tree();
                self.journal_mut().receive_copied(from, upto);
            }
            _ => return Err(violation("that kind of frame does not belong on this connection")),
        }
        Ok(())
    }

    fn dispatch_base(&mut self, from: ConnectionId, frame: Frame) -> Outcome {
        let now = self.context.now.moment;
        let Some(role) = self.transport.role(from).cloned() else { return Ok(()) };
        match (role, frame) {
            (_, Frame::Close(reason)) => self.transport.remove(&mut self.context, from, reason),
            (ConnectionRole::Unidentified, Frame::Hello(hello)) => {
                self.receive_hello(from, &hello)?
            }
            (ConnectionRole::Unidentified, _) => {
                return Err(violation("the first frame must be a hello"));
            }
            (ConnectionRole::PendingPeer { id, name }, Frame::Peer(Peer::Linked)) => {
                self.receive_linked(from, id, name)?;
            }
            (_, Frame::Ping | Frame::Unknown) => {}
            (_, Frame::Credit(bytes)) => self.transport.receive_credit(from, bytes, now),
            (ConnectionRole::Client(record), Frame::FromClient(frame)) => {
                self.dispatch_client(from, record, frame)?;
            }
            (ConnectionRole::Client(_), Frame::Request(frame)) => {
                self.dispatch_request(from, true, frame.into())?;
            }
            (ConnectionRole::Peer, Frame::Peer(frame)) => self.dispatch_peer(from, frame)?,
            (ConnectionRole::Peer, Frame::Request(frame)) => {
                self.dispatch_request(from, false, frame.into())?
            }
            _ => return Err(violation("that kind of frame does not belong on this connection")),
        }
        Ok(())
    }

    fn dispatch_client(
        &mut self,
        from: ConnectionId,
        record: RecordId,
        frame: FromClient,
    ) -> Outcome {
        match frame {
            FromClient::Publish { resent, items } => self.publish(from, record, resent, &items)?,
            FromClient::Subscribe { id, filter } => {
                self.delivery_mut().subscribe(from, (record, id), &filter)?;
            }
            FromClient::Unsubscribe(id) => self.delivery_mut().unsubscribe((record, id)),
            FromClient::Received(cursors) => self.delivery_mut().receive_cursors(record, &cursors),
            FromClient::Keep => self.delivery.keep(record),
            FromClient::Restore { id, filter, since } => {
                self.restore_subscription(from, (record, id), &filter, since)?;
            }
            FromClient::Resume(resume) => self.restore_cursors(from, record, &resume)?,
            FromClient::ChangeStores(number, change) => {
                self.stores_mut().change(from, number, change)
            }
            FromClient::Status => self.send_status(from),
            FromClient::Demand(number) => self.send_demand(from, number),
            FromClient::Echo(number) => self.transport.send(from, ToClient::Echo(number)),
            FromClient::Unknown => {}
        }
        Ok(())
    }

    fn dispatch_peer(&mut self, from: ConnectionId, frame: Peer) -> Outcome {
        if needs_current_tree(&frame) {
            self.refresh_tree();
        }
        match frame {
            Peer::State(state) if self.overlay.is_of_later_run(&state) => self.yield_to_later_run(),
            Peer::State(state) => self.overlay.receive_state(from, state)?,
            Peer::Letter(unicast) => {
                if let Some(own) = self.overlay.receive_unicast(&mut self.transport, unicast) {
                    self.dispatch_unicast(own);
                }
            }
            Peer::AddFilter { id, filter } => {
                self.subscriptions.receive_filter(from, id, parse_peer_filter(&filter)?);
            }
            Peer::RemoveFilter(id) => self.subscriptions.withdraw_filter(from, id),
            Peer::ClearFilters => self.subscriptions.withdraw_all_filters(from),
            Peer::Sync(round) => self.subscriptions.receive_sync(from, round),
            Peer::Synced(round) => self.subscriptions.receive_synced(from, round),
            Peer::Bulletin(message) => {
                let Self { context, transport, overlay, subscriptions, .. } = self;
                match subscriptions.receive_broadcast(context, transport, overlay, from, &message) {
                    Some(BroadcastBody::Chances(rates)) => {
                        self.requests.receive_hit_rates(message.from, rates, context.now.moment);
                    }
                    Some(body) => self.replicas_mut().receive_broadcast(message.from, body),
                    None => {}
                }
            }
            Peer::Publications(publications) => self.relay_items(from, publications)?,
            Peer::Watermark { origin, upto, trail } => {
                self.journal_mut().receive_watermark(from, origin, upto, trail);
            }
            Peer::Notice(notice) => self.receive_notice(from, notice)?,
            Peer::Probe(probe) => self.journal_mut().receive_probe(from, probe),
            Peer::Claims(claims) => self.receive_claims(from, &claims),
            Peer::Linked | Peer::Unknown => {}
        }
        Ok(())
    }

    fn dispatch_unicast(&mut self, Unicast { from, hops, message, .. }: Unicast) {
        let now = self.context.now.moment;
        match message {
            Message::Survey => self.answer_survey(from),
            Message::Report(json) => self.overlay.receive_report(from, json.into(), now),
            Message::Mark(reply) => self.journal_mut().receive_probe_reply(from, reply),
            Message::Settled => self.journal.note_released_by(from),
            Message::Fetch(fetch) => {
                self.journal.note_fetch(&self.context, &fetch);
                self.serve_fetch(Fetcher { broker: from, is_streamed: false }, &fetch);
            }
            Message::Slice(slice) if slice.id == LAST_HEARD => {
                self.journal.origins_mut().last_heard_answered(from);
            }
            Message::Slice(slice) => self.delivery_mut().receive_slice(from, hops, slice),
            Message::Manifest(manifest) => self.receive_manifest(from, &manifest),
            Message::Release(record, release) => {
                self.delivery_mut().receive_release(record, release)
            }
            Message::Bid(round, gain) => self.replicas.receive_bid(from, round, gain),
            Message::Turn(round) => self.replicas_mut().begin_turn(from, round),
            Message::Done(round, has_moved) => self.replicas.receive_done(round, has_moved),
            Message::Bequest(migration) => self.replicas_mut().receive_migration(from, *migration),
            Message::Inherited(serial, is_accepted) => {
                self.replicas_mut().receive_migration_answer(from, serial, is_accepted);
            }
            Message::Illegible | Message::Unknown => {}
        }
    }

    fn serve_fetch(&mut self, asker: Fetcher, fetch: &Fetch) {
        if !self.stores_mut().serve_fetch(asker, fetch) {
            self.delivery_mut().serve_fetch(asker, fetch);
        }
    }

    fn dispatch_request(
        &mut self,
        from: ConnectionId,
        is_client: bool,
        Noted { request: frame, scope, notes, is_for_cache }: Noted,
    ) -> Outcome {
        let incoming = |id, query, answered| Incoming {
            asker: Asker::peer(from, id),
            query,
            scope,
            answered,
            notes,
        };
        match frame {
            Request::Ask(id, query) if is_client => {
                self.ask(
                    Asker::local(from, id),
                    Ask { query, paging: Default::default(), history: None },
                    None,
                )?;
            }
            Request::Forward { id, query, tree, answered } if !is_client => {
                self.requests_mut().open_forwarded(incoming(id, query, answered), tree)?;
            }
            Request::Seek { id, query, errand: route, answered } if !is_client => {
                self.requests_mut().open_routed(
                    incoming(id, query, answered),
                    (!is_for_cache).then_some(*route),
                )?;
            }
            Request::Respond(id, responses) if !is_client => {
                let count = responses.items.len() as u64;
                self.overlay.count_traffic(from, |traffic| traffic.responses_received += count);
                self.requests_mut().receive_responses((from, id), &responses)?;
            }
            Request::End(id, ending) if !is_client => self.requests.end_branch((from, id), &ending),
            Request::Credit(id, bytes) => self.requests.receive_credit(from, id, bytes),
            Request::Cancel(id) => self.requests_mut().receive_cancel(from, id),
            Request::Unknown => {}
            _ => return Err(violation("that request frame does not belong on this connection")),
        }
        Ok(())
    }

    /// Counts a frame that has left its queue, and wakes whatever waited for the room.
    pub(super) fn frame_sent(&mut self, connection: ConnectionId, frame: &AnyFrame) {
        if let Some(record) = self.transport.record(connection) {
            self.context.has_pending_work = true;
            self.delivery_mut().send_backlog(record);
        }
        if let Frame::ToClient(ToClient::Gap { .. }) = frame.base() {
            self.delivery.count_gap(&self.transport, connection);
        }
        let items = frame.items().map_or(0, |items| items.len() as u64);
        if let items @ 1.. = repaired_items(frame) {
            self.overlay.count_traffic(connection, |traffic| traffic.repairs_sent += items);
        }
        if let AnyFrame::Extension(Extension::Scoped(_) | Extension::Noted(_)) = frame {
            self.overlay.count_traffic(connection, |traffic| traffic.requests_sent += 1);
        }
        match frame.base() {
            Frame::Peer(Peer::Publications(_)) => {
                self.overlay.count_traffic(connection, |traffic| traffic.items_sent += items);
            }
            Frame::Request(Request::Forward { .. } | Request::Seek { .. }) => {
                self.overlay.count_traffic(connection, |traffic| traffic.requests_sent += 1);
            }
            Frame::Request(Request::Respond(..)) => {
                self.overlay.count_traffic(connection, |traffic| traffic.responses_sent += items);
                self.requests.response_sent(connection);
            }
            _ => {}
        }
    }
}

fn repaired_items(frame: &AnyFrame) -> u64 {
    frame
        .slice()
        .map_or(0, |slice| slice.entries.iter().map(|entry| entry.items.len() as u64).sum())
}

/// Whether a frame is routed by the tree. The tree is derived only when something needs it, so that a
/// burst of link states costs one derivation.
fn needs_current_tree(frame: &Peer) -> bool {
    use Peer::{Bulletin, Claims, Letter, Notice, Probe, Publications, Watermark};
    matches!(
        frame,
        Publications(_)
            | Watermark { .. }
            | Notice(_)
            | Probe(_)
            | Claims(_)
            | Letter(_)
            | Bulletin(_)
    )
}

/// Events.
impl Core {
    /// Does some work, and then hands on the events that it raised. What an event raises in turn is
    /// handed on before the next event, so the order is that of nested calls.
    #[inline]
    pub(super) fn step<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        let result = work(self);
        if !self.context.events.is_empty() {
            self.dispatch_events();
        }
        result
    }

    fn dispatch_events(&mut self) {
        for event in std::mem::take(&mut self.context.events) {
            self.step(|core| core.dispatch_event(event));
        }
    }

    fn dispatch_event(&mut self, event: Event) {
        let now = self.context.now.moment;
        match event {
            Event::ConnectionClosed { connection, record, reason, bytes } => {
                if let Some(peer) = self.overlay.peer_of(connection) {
                    self.holders.link_closing(&self.context, &self.overlay, peer);
                }
                if self.overlay.connection_closed(&mut self.context, connection, (&reason, bytes)) {
                    self.subscriptions.remove_link(connection);
                    self.cache.remove_link(connection);
                    self.journal_mut().link_closed(connection);
                    self.carrying.remove_link(connection);
                }
                self.journal.connection_closed(connection);
                self.files_mut().connection_closed(connection);
                self.requests_mut().connection_closed(connection);
                self.wills.connection_closed(&self.context, connection, reason.code);
                if let Some(record) = record {
                    self.groups_mut().client_gone(record, reason.code);
                    self.delivery_mut().connection_closed(record, reason.code);
                }
            }
            Event::ReaderLagging(record) => self.delivery_mut().move_to_buffer(record),
            Event::LinkUp(link) => {
                self.retractions_mut().greet(link);
                self.groups_mut().greet(link);
                self.subscriptions.add_link(link);
                self.journal_mut().send_notices(link);
                self.journal_mut().send_copy_lists(link);
                self.holders_mut().greet(link);
                self.files_mut().greet(link);
                self.cache.add_link(link, &self.context, &mut self.transport);
            }
            Event::TreeChanged { has_grown, links } => {
                for (link, is_in_tree) in links {
                    self.subscriptions.set_in_tree(link, is_in_tree);
                }
                self.requests.update_advertisements(&self.overlay);
                self.holders.tree_changed(&self.context, &self.overlay);
                for identity in self.holders.take_unwitnessed(&self.overlay) {
                    self.journal_mut().presume_origin(identity);
                }
                self.stores.restate();
                self.carrying.review_contacts();
                self.groups_mut().drop_unreachable_members();
                self.files.overlay_changed();
                if has_grown {
                    self.stores.overlay_grew(now - self.context.settings.overlay.forget_after);
                }
            }
            Event::RoundAcknowledged(waiter) => match waiter {
                RoundWaiter::Subscriber(subscriber) => self.delivery_mut().confirm(subscriber),
                RoundWaiter::Filters(record) => self.begin_claim(record),
                RoundWaiter::Claim(record) => self.finish_claim(record),
                RoundWaiter::Announcement => self.journal_mut().finish_announcement(),
            },
            Event::Accepted(batch) => self.accept_items(batch),
            Event::Refused { publisher, upto, reason } => {
                self.refuse_items(publisher, upto, reason)
            }
            Event::ItemsMissed { origin, range } => self.delivery_mut().open_holes(origin, &range),
            Event::ProbeAnswered { origin, reply, missed } => {
                self.delivery_mut().probe_answered(origin, reply, &missed);
                self.requests.wake_plans();
            }
            Event::OriginAnnounced => {
                self.holders.note_origins_changed();
                self.delivery_mut().send_all_cursors();
            }
            Event::OriginLost(origin) => {
                self.holders.note_origins_changed();
                self.delivery_mut().origin_lost(origin);
                self.stores_mut().origin_lost(origin);
            }
            Event::OriginForgotten(origin) => {
                self.delivery_mut().origin_forgotten(origin);
                self.stores.origin_forgotten(origin);
            }
            Event::BrokerForgotten { name, given } => {
                self.stores_mut().broker_forgotten(&name, given)
            }
            Event::Fetched { consumer, from, fetch, slice } => {
                self.stores_mut().fetched(consumer, from, &fetch, slice)
            }
            Event::Committed(store, extent) => self.stores_mut().committed(store, extent),
            Event::CommitFailed => {
                self.holders.commit_failed();
                self.stores_mut().commit_failed();
            }
            Event::CopyFailed { filter, cause } => self.replicas.copy_failed(&filter, &cause, now),
            Event::MigrationChecked { store, migration, has_all_items } => {
                self.replicas_mut().answer_migration(store, migration, has_all_items);
            }
        }
    }

    /// Closes a connection, and takes it out of every subsystem.
    pub(super) fn close(&mut self, connection: ConnectionId, reason: Close) {
        self.step(|core| core.transport.close(&mut core.context, connection, reason));
    }

    /// Brings the tree, and all that follows from it, up to date with the link states.
    pub(super) fn refresh_tree(&mut self) {
        self.step(|core| core.overlay.refresh(&mut core.context, &mut core.transport));
    }
}

/// Deferred work and timers.
impl Core {
    /// Does what the subsystems have put off until a run of frames was over, so that it is done once
    /// for all of them.
    pub(super) fn run_pending_work(&mut self) {
        while std::mem::take(&mut self.context.has_pending_work) {
            self.refresh_tree();
            self.subscriptions.send_changes(&mut self.context, &mut self.transport);
            self.journal_mut().send_probes();
            self.catch_up();
            self.delivery_mut().match_backlogs();
            while let Some(unicast) = self.overlay.pop_loopback() {
                self.step(|core| core.dispatch_unicast(unicast));
            }
            self.step(|core| {
                core.subscriptions.finish_round(&mut core.context, &mut core.transport)
            });
            self.step(|core| core.journal_mut().send_copies());
            self.answer_requests();
            self.feed_consumers();
            self.carrying_mut().run();
            self.files_mut().run();
            self.step(Self::run_apps);
            self.cache.tell_neighbours(
                &self.context,
                &mut self.transport,
                &self.overlay,
                &self.subscriptions,
            );
            if self.stores.has_had_any() || self.context.is_durable() {
                self.run_stores();
                self.begin_commit();
            }
            if self.context.is_manager() {
                self.refresh_tree();
                self.replicas_mut().run();
            }
            self.release_stopping_origins();
            while let Some(connection) = self.transport.pop_overflowed() {
                let message = "more than limits.backlog was waiting to be read";
                self.close(connection, Close::new(CloseCode::Limit, message));
            }
            self.continue_stopping();
            self.context.has_pending_work |= self.transport.has_ready_consumers();
        }
        debug_assert!(self.context.events.is_empty(), "an event was raised outside `step`");
    }

    /// Fills holes from streams, starts fetches and serves other brokers' streams, as far as their budget goes.
    fn catch_up(&mut self) {
        let mut is_busy = true;
        while is_busy && !self.context.budgets.catching_up.is_spent() {
            is_busy = self.step(|core| core.delivery_mut().answer_from_stream());
            self.delivery_mut().start_repairs();
            if let Some((asker, fetch)) = self.delivery_mut().next_stream_read() {
                self.step(|core| core.serve_fetch(asker, &fetch));
                is_busy = true;
            }
        }
    }

    /// Empties the queues that are read inside the broker: each store's, and that of the carried requests' lookups.
    fn feed_consumers(&mut self) {
        while let Some(queue) = self.transport.pop_ready_consumer() {
            while let Some(queued) = self.poll_any_transmit(self.context.now, queue) {
                self.step(|core| match queued {
                    AnyFrame::Base(Frame::Request(found))
                        if core.carrying.is_lookup_queue(queue) =>
                    {
                        core.carrying_mut().receive_lookup(found)
                    }
                    queued => core.dispatch_to_store(queue, queued),
                });
            }
        }
    }

    fn run_stores(&mut self) {
        self.stores_mut().expect_own_lost_items();
        for store in self.stores.active(self.holders.revision()) {
            self.step(|core| core.stores_mut().run(store));
        }
        // The statement goes first, so that no broker takes a new store for one that makes none.
        if self.stores_mut().advertise() {
            self.state_holdings();
        }
    }

    fn dispatch_to_store(&mut self, queue: ConnectionId, frame: AnyFrame) {
        let mut stores = self.stores_mut();
        match frame {
            AnyFrame::Base(Frame::ToClient(next)) => {
                if let Some(store) = stores.stores.consumer(queue) {
                    delivery::hand_to(store, next, stores.context.now.wall);
                }
            }
            AnyFrame::Base(Frame::Request(next)) => stores.receive_request(queue, next, None),
            AnyFrame::Extension(Extension::Scoped(next)) => {
                stores.receive_request(queue, next.request, Some(next.scope))
            }
            AnyFrame::Extension(Extension::Held(_, holding)) => {
                stores.receive_holding(queue, *holding)
            }
            _ => {}
        }
    }

    /// Tells the overlay what this broker's holders have.
    fn state_holdings(&mut self) {
        // Stores come first, since others look one up by its filter, which a copy may share.
        let mut holdings = self.stores.holdings(self.context.now.moment);
        holdings.extend(self.journal.copies().holdings());
        self.holders_mut().state(holdings);
    }

    fn release_stopping_origins(&mut self) {
        let mut origins = self.journal.origins_mut().awaiting_release();
        origins.retain(|&origin| !self.stores.is_fetching(origin));
        self.delivery_mut().release_stopping_origins(origins);
    }

    /// Checks everything that has a time-out.
    pub(super) fn tick(&mut self) {
        for (connection, reason) in self.transport.check_heartbeats(self.context.now.moment) {
            self.close(connection, reason);
        }
        self.refresh_tree();
        for (link, reason) in self.overlay.check_name_conflict(&self.context) {
            self.close(link, reason);
        }
        if self.context.settings.overlay.is_cost_by_delay {
            self.overlay.review_costs(&self.context, &self.transport);
        }
        if self.context.settings.overlay.is_central {
            self.overlay.review_centre(self.context.now.moment);
        }
        self.refresh_tree();
        self.subscriptions.local_mut().drop_offered_matches();
        self.transport.send_delayed_acknowledgements();
        self.stores.activate_all();
        let has_overlay_changed = self.overlay.take_changed();
        self.journal_mut().send_watermark(has_overlay_changed);
        if has_overlay_changed {
            self.files.overlay_changed();
            self.repeat_claims();
        }
        self.step(|core| core.transport.review_paces(&mut core.context));
        self.journal_mut().review_pause();
        self.holders_mut().review_copies();
        self.step(|core| core.journal_mut().give_up_absent_origins());
        self.step(|core| core.journal_mut().forget_old_origins());
        self.holders_mut().review();
        if self.stores.take_news() | self.journal.take_copy_news() {
            self.state_holdings();
        }
        self.step(|core| core.delivery_mut().review_repairs(has_overlay_changed));
        self.delivery_mut().expire_sessions();
        self.delivery.claims_waiting_for_peers().into_iter().for_each(|one| self.begin_claim(one));
        self.delivery_mut().review_sessions();
        self.requests.wake_plans();
        self.requests.wake_overdue_turns(self.context.now.moment);
        self.requests_mut().time_out();
        self.carrying_mut().review();
        self.files_mut().review();
        self.step(|core| core.groups_mut().review());
        self.publish_wills();
        let Self { context, overlay, holders, .. } = self;
        overlay.forget_absent(context, |peer, since| holders.expects_link(context, peer, since));
        if self.context.is_manager() {
            self.replicas_mut().review();
        }
        if self.context.settings.routing.is_cache_aware {
            self.requests_mut().review_routes();
        }
        if !self.context.is_stopping() {
            self.overlay.dial_peers(&self.context, &mut self.transport);
        }
    }
}
