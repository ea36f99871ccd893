//! The router joins the tables. This file says where each frame goes, and `upkeep` what happens
//! between frames. The others each follow one kind of traffic from start to finish.

mod access;
mod answer;
mod bequest;
mod bulletin;
mod checkpoint;
mod commit;
mod copy;
mod deliver;
mod fill;
mod handover;
mod handshake;
mod hunt;
mod letters;
mod manage;
mod origin;
mod outlook;
mod publish;
mod repair;
mod request;
mod seek;
mod serve;
mod status;
mod steer;
mod store;
mod subscribe;
mod survey;
mod topology;
mod upkeep;

use eddy_protocol::frame::{Close, CloseCode, FromClient, Peer, Request, ToClient};
use eddy_protocol::{Frame, RecordId, Refusal};
use tracing::{debug, warn};

pub(super) use self::origin::Announcement;
pub(super) use self::publish::Submission;
pub(super) use self::survey::Survey;
use super::connections::Party;
use super::{ConnectionId, Core};

/// An error ends the connection, for the reason given.
type Outcome = Result<(), Close>;

fn violation(message: impl std::fmt::Display) -> Close {
    Close::new(CloseCode::Protocol, message)
}

impl Core {
    pub(super) fn dispatch(&mut self, from: ConnectionId, frame: Frame) -> Outcome {
        self.connections.heard(from, self.now.moment);
        let Some(party) = self.connections.party(from).cloned() else { return Ok(()) };
        match (party, frame) {
            (_, Frame::Close(reason)) => self.let_go(from, reason),
            (Party::Stranger, Frame::Hello(hello)) => self.greet(from, &hello)?,
            (Party::Stranger, _) => return Err(violation("the first frame must be a hello")),
            (Party::Candidate { id, name }, Frame::Peer(Peer::Linked)) => {
                self.check_name_is_free(id, &name)?;
                self.add_link(from, id, name);
            }
            (_, Frame::Ping | Frame::Unknown) => {}
            (_, Frame::Credit(bytes)) => {
                self.connections.receive_credit(from, bytes, self.now.moment)
            }
            (Party::Client(session), Frame::FromClient(frame)) => {
                self.dispatch_client(from, session, frame)?;
            }
            (Party::Peer, Frame::Peer(frame)) => self.dispatch_peer(from, frame)?,
            (party @ (Party::Client(_) | Party::Peer), Frame::Request(frame)) => {
                self.dispatch_request(from, party != Party::Peer, frame)?;
            }
            _ => return Err(violation("that kind of frame does not belong on this connection")),
        }
        Ok(())
    }

    fn dispatch_client(
        &mut self,
        from: ConnectionId,
        session: RecordId,
        frame: FromClient,
    ) -> Outcome {
        match frame {
            FromClient::Publish { resent, items } => {
                self.check_items(from, session, resent, &items)?
            }
            FromClient::Subscribe { id, filter } => self.subscribe(from, (session, id), &filter)?,
            FromClient::Unsubscribe(id) => self.unsubscribe(session, id),
            FromClient::Status => self.send_status(from),
            FromClient::Demand(number) => self.send_demand(from, number),
            FromClient::Echo(number) => self.connections.send(from, ToClient::Echo(number)),
            FromClient::Restore { id, filter, since } => {
                self.restore(from, (session, id), &filter, since)?;
            }
            FromClient::Resume(resume) => self.resume(from, session, &resume)?,
            FromClient::Received(cursors) => self.receive_cursors(session, &cursors),
            FromClient::Keep => {
                self.sessions.get_mut(session).into_iter().for_each(|s| s.is_kept = true)
            }
            FromClient::ChangeStores(number, change) => self.change_stores(from, number, change),
            FromClient::Unknown => {}
        }
        Ok(())
    }

    fn dispatch_peer(&mut self, from: ConnectionId, frame: Peer) -> Outcome {
        match frame {
            Peer::Publications(publications) => self.relay_items(from, publications)?,
            Peer::State(state) => self.learn_state(from, state)?,
            Peer::AddFilter { id, filter } => {
                self.subscriptions.receive_filter(from, id, subscribe::peer_filter(&filter)?);
            }
            Peer::RemoveFilter(id) => self.subscriptions.withdraw_filter(from, id),
            Peer::ClearFilters => self.subscriptions.withdraw_all_filters(from),
            Peer::Sync(round) => self.subscriptions.receive_sync(from, round),
            Peer::Synced(round) => self.subscriptions.receive_synced(from, round),
            Peer::Watermark { origin, upto, trail } => {
                self.relay_watermark(from, origin, upto, trail)
            }
            Peer::Notice(notice) => self.receive_notice(from, notice)?,
            Peer::Probe(probe) => self.relay_probe(from, probe),
            Peer::Claims(claims) => self.relay_claims(from, &claims),
            Peer::Letter(letter) => self.receive_letter(from, letter),
            Peer::Bulletin(bulletin) => self.relay_bulletin(from, &bulletin),
            Peer::Linked | Peer::Unknown => {}
        }
        Ok(())
    }

    /// Ends a connection for a reason that was found at this end.
    pub(super) fn close(&mut self, id: ConnectionId, reason: Close) {
        let refusal = match self.connections.party(id) {
            None => return,
            Some(Party::Stranger) if reason.code == CloseCode::Silent => {
                (!self.dialer.is_dialled(id)).then_some(Refusal::Handshake)
            }
            Some(_) => Refusal::of(reason.code),
        };
        refusal.into_iter().for_each(|kind| self.refusals.count(kind));
        self.let_go(id, reason);
    }

    /// Takes a connection out of every table.
    fn let_go(&mut self, id: ConnectionId, reason: Close) {
        let Some(connection) = self.connections.close(id, reason.clone()) else { return };
        self.unsettled = true;
        let dialled = self.dialer.is_dialled(id);
        let mut is_news = self.dialer.closed(id, &reason, self.now.moment, &mut self.random);
        self.abandon_requests(id);
        if let Announcement::UnderWay(waiting) = &mut self.announcement {
            waiting.retain(|submission| submission.from != id);
        }

        let remote = connection.remote;
        let is_fault = match reason.code {
            CloseCode::Goodbye | CloseCode::Stopping | CloseCode::AlreadyLinked => false,
            CloseCode::Detached | CloseCode::Moved | CloseCode::Superseded => false,
            CloseCode::Reloaded => false,
            CloseCode::Broken => dialled,
            _ => true,
        };
        match connection.party {
            Party::Peer => return self.remove_link(id, &reason),
            Party::Client(session) => self.leave_session(session, reason.code),
            _ if is_fault && !dialled => {
                is_news = self.refusals.is_news(&remote, &reason.message, self.now.moment);
            }
            Party::Stranger | Party::Candidate { .. } => {}
        }
        match (is_fault && is_news, dialled) {
            (true, true) => warn!(peer = remote, "cannot link, and will keep trying: {reason}"),
            (true, false) => warn!(remote, "closed a connection: {reason}"),
            (false, _) => debug!(remote, "connection closed: {reason}"),
        }
    }

    /// Counts a frame that has left its queue, and wakes whatever waited for the room.
    pub(super) fn note_transmitted(&mut self, connection: ConnectionId, frame: &Frame) {
        if let Some(record) = self.connections.record(connection) {
            self.unsettled = true;
            self.pump(record);
        }
        if let (Frame::Request(Request::Forward { .. } | Request::Seek { .. }), Some(link)) =
            (frame, self.links.get_mut(connection))
        {
            link.traffic.requests_sent += 1;
        }
        let Some(count) = frame.items().map(|items| items.len() as u64) else { return };
        let is_response = matches!(frame, Frame::Request(Request::Respond(..)));
        if is_response {
            self.requests.unpark(connection);
        }
        match self.links.get_mut(connection) {
            Some(link) if is_response => link.traffic.responses_sent += count,
            Some(link) => link.traffic.items_sent += count,
            None => {}
        }
    }
}
