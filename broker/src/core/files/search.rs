//! Finding files, and removing them. The question goes down the overlay's tree, and each broker answers for itself
//! and those beyond it once they all have.
//!
//! Every broker that has some of a file has its manifest too. So a file is found, as it is fetched, without its provider.

use std::collections::{BTreeMap, BTreeSet};

use eddy_protocol::file::{FileEntry, FileId};
use eddy_protocol::frame::{Capabilities, Extension, FileFrame};
use eddy_protocol::{Moment, Timestamp};
use rand::RngExt;

use super::calls::Call;
use super::{Caller, FilesMut};
use crate::core::ids::ConnectionId;
use crate::core::subscriptions::parse_peer_filter;
use crate::core::transport::{Lane, Outcome};

/// The most files in an answer, which then has the latest, and the most in one frame.
const MOST_FOUND: usize = 4096;
const FOUND_PER_FRAME: usize = 16;

const MOST_SEARCHES: usize = 1024;

pub struct Search {
    asker: Caller,
    /// The links that are yet to end their answers.
    branches: BTreeSet<ConnectionId>,
    found: BTreeMap<FileId, FileEntry>,
    /// Why files may be missing.
    lack: Option<String>,
    last_progress: Moment,
}

impl Search {
    fn add(&mut self, entries: impl IntoIterator<Item = (FileId, FileEntry)>) {
        for (id, entry) in entries {
            if self.found.get(&id).is_none_or(|known| {
                (known.is_pinned, known.put_at) < (entry.is_pinned, entry.put_at)
            }) {
                self.found.insert(id, entry);
            }
        }
        if self.found.len() > MOST_FOUND {
            let mut latest_first = Vec::from_iter(std::mem::take(&mut self.found));
            latest_first.sort_by_key(|(_, entry)| std::cmp::Reverse(entry.put_at));
            self.found.extend(latest_first.into_iter().take(MOST_FOUND));
            self.lack.get_or_insert(format!(
                "only the latest {MOST_FOUND} files are listed; narrow the filter"
            ));
        }
    }
}

impl FilesMut<'_> {
    /// A client's `Find` or `Remove`, which its rights allow.
    pub(super) fn begin_search(&mut self, client: Caller, question: FileFrame) {
        self.files.calls.insert(client, Call::Search);
        let number = self.context.random.random();
        if let Err(reason) = self.search(client, number, question) {
            self.fail_call(client, reason.message);
        }
    }

    pub(super) fn continue_search(&mut self, peer: Caller, question: FileFrame) -> Outcome {
        self.search(peer, peer.1, question)
    }

    fn search(&mut self, asker: Caller, number: u64, question: FileFrame) -> Outcome {
        if self.files.searches.contains_key(&number) || self.files.searches.len() >= MOST_SEARCHES {
            self.send(
                asker,
                FileFrame::End(Some(
                    "a broker was too busy, or the overlay changed; ask again".into(),
                )),
            );
            return Ok(());
        }
        let (branches, found, lack) = Default::default();
        let mut search =
            Search { asker, branches, found, lack, last_progress: self.context.now.moment };
        match &question {
            FileFrame::Find(text) => {
                let (filter, entries) = (parse_peer_filter(text)?, self.files.space.iter());
                let is_wanted = |entry: &FileEntry| {
                    entry.put_at > Timestamp(0) && filter.matches(entry.manifest.attributes())
                };
                let listed = entries.filter(|(_, one)| {
                    (one.entry.is_pinned || one.offered().next().is_some()) && is_wanted(&one.entry)
                });
                search.add(listed.map(|(id, record)| (id, record.entry.clone())));
            }
            FileFrame::Remove(manifest) => {
                search.add(self.remove_file(manifest.id()).map(|entry| (manifest.id(), entry)))
            }
            _ => {}
        }
        let is_on_tree = |link| {
            self.overlay.peer_of(link).is_some_and(|peer| self.overlay.tree().is_neighbour(peer))
        };
        for (link, peer) in
            self.overlay.links().filter(|&(link, _)| link != asker.0 && is_on_tree(link))
        {
            if self.transport.supports(link, Capabilities::FILES) {
                search.branches.insert(link);
                self.transport.send(link, Extension::File(number, Box::new(question.clone())));
            } else {
                search.lack = Some(format!(
                    "broker {peer:?} runs an earlier release, which passes no files on"
                ));
            }
        }
        self.files.searches.insert(number, search);
        self.answer_if_done(number);
        Ok(())
    }

    pub(super) fn receive_found(&mut self, (_, number): Caller, entries: Vec<FileEntry>) {
        if let Some(search) = self.files.searches.get_mut(&number) {
            search.last_progress = self.context.now.moment;
            search.add(entries.into_iter().map(|entry| (entry.manifest.id(), entry)));
        }
    }

    pub(super) fn end_branch(&mut self, (link, number): Caller, lack: Option<String>) {
        if let Some(search) = self.files.searches.get_mut(&number)
            && search.branches.remove(&link)
        {
            search.lack = search.lack.take().or(lack);
            self.answer_if_done(number);
        }
    }

    pub(super) fn end_branches_on(&mut self, link: ConnectionId) {
        for number in Vec::from_iter(self.files.searches.keys().copied()) {
            self.end_branch(
                (link, number),
                Some("a link went down before its brokers had answered".into()),
            );
        }
    }

    pub(super) fn time_searches_out(&mut self) {
        let horizon = self.context.now.moment - self.context.settings.request.timeout;
        let overdue =
            self.files.searches.iter().filter(|(_, search)| search.last_progress <= horizon);
        let branches = overdue
            .flat_map(|(&number, search)| search.branches.iter().map(move |&link| (link, number)));
        for branch in Vec::from_iter(branches) {
            self.end_branch(
                branch,
                Some("some brokers did not answer within request.timeout".into()),
            );
        }
    }

    fn answer_if_done(&mut self, number: u64) {
        if !self.files.searches.get(&number).is_some_and(|search| search.branches.is_empty()) {
            return;
        }
        let Some(Search { asker: (to, call), found, lack, .. }) =
            self.files.searches.remove(&number)
        else {
            return;
        };
        let mut found = Vec::from_iter(found.into_values());
        // A file whose provider has answered without it was removed while some cache was away.
        if self.files.calls.contains_key(&(to, call)) && lack.is_none() {
            found.retain(|one| {
                one.is_pinned
                    || self.overlay.reachable().all(|state| state.name != one.manifest.provider)
            });
        }
        let frames = found.chunks(FOUND_PER_FRAME).map(|some| FileFrame::Found(some.into()));
        for frame in frames.chain([FileFrame::End(lack)]) {
            self.transport.send_in(Lane::Answers, to, Extension::File(call, Box::new(frame)));
        }
    }
}
