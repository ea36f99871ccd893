//! Finding files, and removing them. The question goes down the overlay's tree, and each broker answers for itself
//! and those beyond it once they all have.
//!
//! Every broker that has some of a file has its manifest too. So a file is found, as it is fetched, without its provider.

use std::collections::{BTreeMap, BTreeSet};

use eddy_protocol::file::{FileEntry, FileId, Tombstone};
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
    /// The wrapping sum of the ids of the brokers that have answered. At the client's broker, also the sum that it
    /// should come to. They differ if brokers disagreed about the tree.
    answered: u64,
    expected: Option<u64>,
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
    pub(super) fn begin_search(
        &mut self,
        client: Caller,
        question: FileFrame,
        absent: &BTreeSet<String>,
    ) {
        self.files.calls.insert(client, Call::Search);
        let names = Vec::from_iter(absent.iter().map(|name| format!("{name:?}")));
        let lack = match &names[..] {
            [] => None,
            [one] => Some(format!("broker {one} is out of reach")),
            many => Some(format!("brokers {} are out of reach", many.join(", "))),
        };
        let expected =
            Some(self.overlay.tree().members().fold(0, |sum, broker| broker.0.wrapping_add(sum)));
        let (number, search) =
            (self.context.random.random(), Search { lack, expected, ..self.new_search(client) });
        if let Err(reason) = self.search(search, number, question) {
            self.fail_call(client, reason.message);
        }
    }

    pub(super) fn continue_search(&mut self, peer: Caller, question: FileFrame) -> Outcome {
        self.search(self.new_search(peer), peer.1, question)
    }

    fn new_search(&self, asker: Caller) -> Search {
        let (branches, found, lack, expected) = Default::default();
        let (last_progress, answered) = (self.context.now.moment, self.context.id.0);
        Search { asker, branches, found, lack, last_progress, answered, expected }
    }

    fn search(&mut self, mut search: Search, number: u64, question: FileFrame) -> Outcome {
        let asker = search.asker;
        if self.files.searches.contains_key(&number) || self.files.searches.len() >= MOST_SEARCHES {
            self.send(
                asker,
                FileFrame::End(
                    Some("a broker was too busy, or the overlay changed; ask again".into()),
                    0,
                ),
            );
            return Ok(());
        }
        match &question {
            FileFrame::Find(text) => {
                let (filter, entries) = (parse_peer_filter(text)?, self.files.space.iter());
                let is_wanted = |entry: &FileEntry| {
                    entry.put_at > Timestamp(0)
                        && filter.matches(entry.manifest.attributes().published_at(entry.put_at.0))
                };
                let listed = entries.filter(|(_, one)| {
                    (one.entry.is_pinned || one.offered().next().is_some()) && is_wanted(&one.entry)
                });
                search.add(listed.map(|(id, record)| (id, record.entry.clone())));
            }
            &FileFrame::Remove(FileEntry { ref manifest, put_at, .. }, removed_at) => {
                let file = manifest.id();
                let dropped =
                    self.apply_tombstones(asker.0, vec![Tombstone { file, put_at, removed_at }]);
                search.add(dropped.into_iter().map(|entry| (file, entry)));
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

    pub(super) fn end_branch(
        &mut self,
        (link, number): Caller,
        lack: Option<String>,
        answered: u64,
    ) {
        if let Some(search) = self.files.searches.get_mut(&number)
            && search.branches.remove(&link)
        {
            search.lack = search.lack.take().or(lack);
            search.answered = search.answered.wrapping_add(answered);
            self.answer_if_done(number);
        }
    }

    pub(super) fn end_branches_on(&mut self, link: ConnectionId) {
        for number in Vec::from_iter(self.files.searches.keys().copied()) {
            self.end_branch(
                (link, number),
                Some("a link went down before its brokers had answered".into()),
                0,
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
                0,
            );
        }
    }

    fn answer_if_done(&mut self, number: u64) {
        if !self.files.searches.get(&number).is_some_and(|search| search.branches.is_empty()) {
            return;
        }
        let Some(Search { asker: (to, call), found, lack, answered, expected, .. }) =
            self.files.searches.remove(&number)
        else {
            return;
        };
        let found = Vec::from_iter(found.into_values());
        let has_changed = expected.is_some_and(|expected| expected != answered);
        let lack = lack.or(has_changed.then(|| "the overlay changed meanwhile; ask again".into()));
        let frames = found.chunks(FOUND_PER_FRAME).map(|some| FileFrame::Found(some.into()));
        for frame in frames.chain([FileFrame::End(lack, answered)]) {
            self.transport.send_in(Lane::Answers, to, Extension::File(call, Box::new(frame)));
        }
    }
}
