//! What happens between frames: the order in which the tables catch up with each other, and all
//! that has a time-out.

use eddy_protocol::frame::{Close, CloseCode};
use tracing::warn;

use crate::core::Core;
use crate::core::connections::Gait;

impl Core {
    /// Brings the tables up to date with each other, after a run of events.
    pub(in crate::core) fn settle(&mut self) {
        while std::mem::take(&mut self.unsettled) {
            self.refresh_tree();
            self.send_filter_changes();
            self.send_probes();
            self.start_repairs();
            while let Some(letter) = self.own_letters.pop_front() {
                self.open_letter(letter);
            }
            self.finish_round();
            self.answer_requests();
            if self.stores.has_had_any || self.is_durable() {
                self.run_stores();
                self.begin_commit();
            }
            if self.is_manager() {
                self.refresh_tree();
                self.run_manager();
            }
            self.settle_with_origins();
            while let Some(connection) = self.connections.pop_overflowed() {
                let message = "more than limits.backlog was waiting to be read";
                self.close(connection, Close::new(CloseCode::Limit, message));
            }
            self.stop_if_done();
            self.unsettled |= self.connections.has_internal_frames();
        }
    }

    fn stop_if_done(&mut self) {
        let Some(deadline) = self.stop_by else { return };
        self.announce_end();
        if self.is_journal_settled() && self.connections.is_drained() {
            // With their last cursors, clients resume elsewhere knowing that they missed nothing.
            self.tell_all_cursors();
        }
        let is_done = self.is_journal_settled() && self.connections.is_drained() && self.is_saved();
        if is_done || self.now.moment >= deadline {
            self.connections.ids().into_iter().for_each(|id| self.close(id, Self::stopping()));
            self.is_saved();
        }
    }

    /// Looks at everything that has a time-out.
    pub(in crate::core) fn tick(&mut self) {
        for (connection, reason) in self.connections.check_heartbeats(self.now.moment) {
            self.close(connection, reason);
        }
        self.refresh_tree();
        self.yield_name();
        let overlay_changed = std::mem::take(&mut self.overlay_changed);
        self.send_own_watermark(overlay_changed);
        if overlay_changed {
            self.repeat_claims();
        }
        self.review_paces();
        self.review_origins();
        self.review_repairs(overlay_changed);
        self.expire_sessions();
        self.finish_doubtful_claims();
        self.review_sessions();
        self.time_out_requests();
        self.forget_absent_brokers();
        self.forget_reports();
        if self.is_manager() {
            self.review_management();
        }
        if self.settings.routing.is_cache_aware {
            self.review_routes();
        }
        if self.stop_by.is_none() {
            self.dial_peers();
        }
    }

    fn review_paces(&mut self) {
        for (connection, gait) in self.connections.review_paces(self.now.moment) {
            let reader = self.connections.remote(connection);
            match gait {
                Gait::Stalled => warn!(reader, "a reader has stalled; publishers go on without it"),
                _ => {
                    warn!(reader, "a reader is slow; publishers go on while others are far faster")
                }
            }
            if let Some(record) = self.connections.record(connection) {
                self.move_to_buffer(record);
            }
        }
    }

    fn review_sessions(&mut self) {
        for record in self.sessions.matching(|session| session.is_running()) {
            let Some(session) = self.sessions.get_mut(record) else { continue };
            session.backlog.absorb_all_evictions(|parcel| self.cache.evicted_upto(parcel));
            session.holders.retain(|broker| self.overlay.tree().contains(broker));
            if session.backlog.has_holes() {
                self.sessions.needy.insert(record);
                self.pump(record);
            }
            self.free_trailers(record);
            self.tell_cursors(record);
        }
    }
}
