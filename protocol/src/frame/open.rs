//! Room for new frames. [`Frame`] and its groups are closed enums that programs match on, so they get
//! no new variant. A new kind of frame is an [`Extension`], and [`AnyFrame`] carries either.
//!
//! These types are plumbing between Eddy's own crates, and may change in any release.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{
    Absence, AppPeer, Ask, Bundle, CacheSignal, CopyList, CopyPart, FileFrame, Forget, Frame,
    FromApp, Holding, Incomplete, Message, Noted, PathNotes, Peer, Request, Scope, Scoped, Slice,
    Statement, StreamFrame, StreamMessage, Timing, ToApp, ToClient, Transfer, Unicast,
};
use crate::{Batch, BrokerId, Coverage, IdRun, Position, RequestId, Summary};

/// A frame of protocol version 1 as it was released, or anything that was added since.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum AnyFrame {
    /// A frame that every release knows.
    Base(Frame),
    /// A `Hello` or a `Welcome`, with what its sender can do.
    Greeting(Box<Frame>, Capabilities),
    /// A frame that is sent only to those who have the capability for it.
    Extension(Extension),
}

/// The kinds of frame that were added after the first release. A variant's position is its number on
/// the wire, so a new one goes just before `Unknown`.
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Extension {
    /// From a client: a request with an order, an end time or a history.
    Ask(RequestId, Box<Ask>),
    /// To a client: where the history that it has asked for ends, and its subscription starts. This
    /// comes before the history's items.
    HistoryStart(RequestId, Vec<(BrokerId, Position)>),
    /// To a client, whenever the list changes and before a request ends: the names of the brokers that
    /// are out of reach, and may have accepted items since.
    OutOfReach(Vec<String>),
    /// From a client. `StoresChanged` answers it, with the same number.
    Forget(u64, Forget),
    /// Between brokers: a request with a scope.
    Scoped(Box<Scoped>),
    /// Back along a scoped request's route: what the holder at its end has. It comes before the items,
    /// and once more after them if the holder has evicted any that it had yet to send.
    Held(RequestId, Box<Holding>),
    /// Flooded: what a broker's holders have.
    Statement(Box<Statement>),
    /// To a new peer, and flooded when it is news: the brokers that the sender remembers and cannot reach,
    /// and how far back its memory of the overlay goes.
    Absences(Vec<Absence>, Duration),
    /// Flooded: a client has sent `Forget`. The number is drawn at random, and ends the flood.
    Forgotten(u64, Forget),
    /// To a client, before the items that it concerns: an ordered answer will end as incomplete. A
    /// request that continues a cut one cannot tell what the earlier part lacked, so the client keeps this.
    Lacking(RequestId, Incomplete),
    /// Flooded: the neighbours at which an origin may have copies of its journal.
    CopyList(Box<CopyList>),
    /// From an origin to a neighbour: more of its journal.
    CopyPart(CopyPart),
    /// To an origin: where the sender's copy of its journal ends. It answers both of the above.
    Copied(Position),
    /// To a publisher: why its items are not being acknowledged, or `None` once they are again.
    Paused(Option<String>),
    /// On any connection: measures its path.
    Timing(Timing),
    /// Between brokers: about a fetch that is answered as a stream.
    Stream(Box<StreamFrame>),
    /// From a client. An `Echo` with the same number follows all that its session is owed of what brokers
    /// have accepted by now.
    Barrier(u64),
    /// Flooded: some broker wants summaries of the caches, for so much longer.
    WantSummaries(Duration),
    /// Along the tree: what the caches behind the sender hold. If the flag is set, this replaces what the
    /// sender has said before. Otherwise it adds to that.
    Summary(Box<Summary>, bool),
    /// Between brokers: a request with notes for cache policies.
    Noted(Box<Noted>),
    /// Between brokers: the notes that go with a request's responses from here on.
    ResponseNotes(RequestId, PathNotes),
    /// To a neighbour: about neighbourhood caching.
    CacheSignal(CacheSignal),
    /// From a client: a first request that may be held and carried for so long.
    AskAndWait(RequestId, Box<Ask>, Duration),
    /// To a neighbour: about a carried request or answer.
    Transfer(Transfer),
    /// On any connection: about a file.
    File(u64, Box<FileFrame>),
    /// From a client: about its name, its outbox, a change of filter, a call, a group, or a command.
    FromApp(Box<FromApp>),
    /// To a client: about the same.
    ToApp(Box<ToApp>),
    /// Between brokers: about retractions, groups and calls.
    AppPeer(Box<AppPeer>),
    /// From a client that has let the broker delay `Accepted`: it waits for them from now on.
    AcknowledgeAtOnce,
    /// A kind from a later version. It is ignored.
    #[serde(other)]
    Unknown,
}

impl Extension {
    /// The group number of every extension. A reader of [`Frame`] takes it for `Frame::Unknown`.
    pub(crate) const GROUP: u8 = 9;

    /// What the receiver must be capable of. An unknown kind cannot be sent on, so it has `None`.
    pub fn capability(&self) -> Option<Capabilities> {
        match self {
            Self::Ask(..)
            | Self::HistoryStart(..)
            | Self::OutOfReach(_)
            | Self::Forget(..)
            | Self::Scoped(_)
            | Self::Held(..)
            | Self::Statement(_)
            | Self::Absences(..)
            | Self::Lacking(..)
            | Self::Forgotten(..) => Some(Capabilities::COVERAGE),
            Self::CopyList(_) | Self::CopyPart(_) | Self::Copied(_) | Self::Paused(_) => {
                Some(Capabilities::COPIES)
            }
            Self::Timing(_) | Self::Stream(_) | Self::Barrier(_) => Some(Capabilities::PATHS),
            Self::WantSummaries(_)
            | Self::Summary(..)
            | Self::Noted(_)
            | Self::ResponseNotes(..)
            | Self::CacheSignal(_) => Some(Capabilities::CACHING),
            Self::AskAndWait(..) | Self::Transfer(_) => Some(Capabilities::CARRYING),
            Self::File(..) => Some(Capabilities::FILES),
            Self::FromApp(_) | Self::ToApp(_) | Self::AppPeer(_) => Some(Capabilities::APPS),
            Self::AcknowledgeAtOnce => Some(Capabilities::DELAYED_ACKS),
            Self::Unknown => None,
        }
    }

    /// The memory that it holds outside itself, which counts toward a broker's `limits.backlog`.
    pub fn heap_bytes(&self) -> usize {
        match self {
            Self::Ask(_, ask) | Self::AskAndWait(_, ask, _) => ask.query.filter.len(),
            Self::HistoryStart(_, start) => size_of_val(&start[..]),
            Self::OutOfReach(names) => names.iter().map(String::len).sum(),
            Self::Forget(_, forget) | Self::Forgotten(_, forget) => forget.name.len(),
            Self::Scoped(scoped) => request_bytes(&scoped.request, Some(&scoped.scope)),
            Self::Noted(noted) => request_bytes(&noted.request, noted.scope.as_ref()),
            Self::Summary(summary, _) => summary.bytes(),
            Self::File(_, frame) => frame.heap_bytes(),
            Self::FromApp(frame) => size_of::<FromApp>() + frame.heap_bytes(),
            Self::ToApp(frame) => size_of::<ToApp>() + frame.heap_bytes(),
            Self::AppPeer(frame) => size_of::<AppPeer>() + frame.heap_bytes(),
            Self::CacheSignal(CacheSignal::Changes(all)) => size_of_val(&all[..]),

            Self::WantSummaries(_)
            | Self::ResponseNotes(..)
            | Self::CacheSignal(_)
            | Self::Transfer(_) => 0,
            Self::Lacking(_, Incomplete::Missing(text) | Incomplete::Refused(text)) => text.len(),
            Self::Lacking(..) | Self::Barrier(_) | Self::AcknowledgeAtOnce => 0,
            Self::Held(_, holding) => holding.heap_bytes(),
            Self::Statement(statement) => statement.holdings.iter().map(Holding::heap_bytes).sum(),
            Self::Absences(all, _) => {
                size_of_val(&all[..])
                    + all.iter().flat_map(|one| &one.stores).map(String::len).sum::<usize>()
            }
            Self::CopyList(list) => size_of_val(&list.neighbours[..]),
            Self::Paused(reason) => reason.as_ref().map_or(0, String::len),
            Self::Stream(frame) => match &frame.message {
                StreamMessage::Pull { fetch, .. } => {
                    fetch.filters.iter().flatten().map(String::len).sum()
                }
                StreamMessage::Part(part) => part.slice.cost(),
                StreamMessage::Stop(_) => 0,
            },
            // A window of their own bounds the parts of a copy.
            Self::CopyPart(_) | Self::Copied(_) | Self::Timing(_) | Self::Unknown => 0,
        }
    }
}

fn request_bytes(request: &Request, scope: Option<&Scope>) -> usize {
    let within = scope.and_then(|scope| scope.within.as_ref()).map_or(0, Coverage::heap_bytes);
    match request {
        Request::Forward { query, answered, .. } | Request::Seek { query, answered, .. } => {
            within + query.filter.len() + answered.len() * size_of::<IdRun>()
        }
        _ => within,
    }
}

/// What one end of a connection can do beyond the first release, as a set of bits.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Capabilities(pub(crate) u64);

impl Capabilities {
    /// Those of the first release, which does not send any.
    pub const NONE: Self = Self(0);

    /// Ordered requests, streamed histories, coverage, and remembered brokers.
    pub const COVERAGE: Self = Self(1);

    /// Second copies of journals.
    pub const COPIES: Self = Self(2);

    /// Timing frames, windows that grow, fetch streams and barriers.
    pub const PATHS: Self = Self(4);
    /// Summaries of caches, notes on requests, and neighbourhood caching.
    pub const CACHING: Self = Self(8);

    /// Requests and answers that are held and carried.
    pub const CARRYING: Self = Self(16);

    /// Files.
    pub const FILES: Self = Self(32);

    /// Last values, retractions, groups, outboxes, changes of filter, calls, deadlines, names and wills.
    pub const APPS: Self = Self(64);
    /// Functions, and the other terms that the first release's filters lack.
    pub const FUNCTIONS: Self = Self(128);

    /// `Accepted` may come late, until the client asks otherwise.
    pub const DELAYED_ACKS: Self = Self(256);

    /// Those of this build.
    pub const OWN: Self = Self(
        Self::COVERAGE.0
            | Self::COPIES.0
            | Self::PATHS.0
            | Self::CACHING.0
            | Self::CARRYING.0
            | Self::FILES.0
            | Self::APPS.0
            | Self::FUNCTIONS.0
            | Self::DELAYED_ACKS.0,
    );

    /// Whether it has all of `other`.
    pub fn contains(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }

    /// These, less some.
    #[must_use]
    pub fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

impl AnyFrame {
    /// A `Hello` or a `Welcome`, with this build's capabilities.
    pub fn greeting(frame: impl Into<Frame>) -> Self {
        Self::Greeting(Box::new(frame.into()), Capabilities::OWN)
    }

    /// The part that a reader of [`Frame`] would see.
    #[inline]
    pub fn base(&self) -> &Frame {
        match self {
            Self::Base(frame) => frame,
            Self::Greeting(frame, _) => frame,
            Self::Extension(_) => &Frame::Unknown,
        }
    }

    /// As [`base`](Self::base), by value.
    #[inline]
    pub fn into_base(self) -> Frame {
        match self {
            Self::Base(frame) => frame,
            Self::Greeting(frame, _) => *frame,
            Self::Extension(_) => Frame::Unknown,
        }
    }

    /// The items that the frame carries.
    #[inline]
    pub fn items(&self) -> Option<&Batch> {
        self.base().items()
    }

    /// The bytes that the frame counts for in a queue or a window.
    #[inline]
    pub fn cost(&self) -> usize {
        match self {
            Self::Base(frame) => frame.cost(),
            Self::Extension(Extension::File(_, frame))
                if let FileFrame::Part(_, part) = &**frame =>
            {
                part.cost()
            }
            Self::Extension(Extension::Transfer(Transfer::Send(bundle, _))) => {
                size_of::<Bundle>() + bundle.heap_bytes()
            }
            Self::Extension(Extension::Transfer(Transfer::Part(.., bytes))) => bytes.len(),
            Self::Extension(Extension::ToApp(frame)) => frame.items().map_or(0, Batch::cost),
            Self::Extension(Extension::AppPeer(frame)) => {
                frame.for_client().and_then(ToApp::items).map_or(0, Batch::cost)
            }
            _ => self.slice().map_or(0, Slice::cost),
        }
    }

    /// The fetched items that the frame carries, as a plain slice or as a part of a stream.
    #[inline]
    pub fn slice(&self) -> Option<&Slice> {
        match self {
            Self::Extension(Extension::Stream(frame))
                if let StreamMessage::Part(part) = &frame.message =>
            {
                Some(&part.slice)
            }
            Self::Base(Frame::Peer(Peer::Letter(Unicast {
                message: Message::Slice(slice),
                ..
            }))) => Some(slice),
            _ => None,
        }
    }

    /// Whether a receiver with these capabilities would understand the frame.
    #[inline]
    pub fn is_understood_by(&self, receiver: Capabilities) -> bool {
        match self {
            Self::Base(_) | Self::Greeting(..) => true,
            Self::Extension(frame) => frame.capability().is_some_and(|one| receiver.contains(one)),
        }
    }
}

impl Frame {
    /// Whether capabilities may follow the frame's fields.
    pub(crate) fn is_greeting(&self) -> bool {
        matches!(self, Self::Hello(_) | Self::ToClient(ToClient::Welcome(_)))
    }
}

impl<T: Into<Frame>> From<T> for AnyFrame {
    #[inline]
    fn from(frame: T) -> Self {
        Self::Base(frame.into())
    }
}

macro_rules! boxed_extension_from {
    ($($kind:ident),+) => {$(
        impl From<$kind> for AnyFrame {
            fn from(frame: $kind) -> Self {
                Self::Extension(Extension::$kind(Box::new(frame)))
            }
        }
    )+};
}

boxed_extension_from!(FromApp, ToApp, AppPeer);

impl From<Extension> for AnyFrame {
    fn from(frame: Extension) -> Self {
        Self::Extension(frame)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use bytes::BytesMut;
    use tokio_util::codec::{Decoder, Encoder};

    use super::*;
    use crate::frame::{
        Hello, HistoryAsk, Identity, Order, Paging, Query, Reading, Role, Scope, SortKey,
    };
    use crate::{Codec, ItemId, Moment, PublisherId, RecordId, SubscriptionId, Timestamp};

    fn hello() -> Frame {
        Hello::new(Role::Unknown, Duration::from_secs(1), 1).into()
    }

    fn encoded(frame: &AnyFrame) -> BytesMut {
        let mut bytes = BytesMut::new();
        Codec::encode_any_head(frame, &mut bytes).unwrap();
        bytes
    }

    /// What a reader of `AnyFrame` and a reader of `Frame` each make of some bytes.
    fn read_both_ways(bytes: BytesMut) -> (AnyFrame, Frame) {
        let (mut codec, mut copies) = (Codec::WIDEST, [bytes.clone(), bytes]);
        let read = (codec.decode_any(&mut copies[0]), codec.decode(&mut copies[1]));
        assert!(copies.iter().all(BytesMut::is_empty));
        (read.0.unwrap().unwrap(), read.1.unwrap().unwrap())
    }

    #[test]
    fn capabilities_follow_a_hello_and_a_reader_of_frames_skips_them() {
        let greeting = AnyFrame::Greeting(Box::new(hello()), Capabilities(1 << 40 | 1));
        assert_eq!(read_both_ways(encoded(&greeting)), (greeting, hello()));
    }

    #[test]
    fn a_hello_without_capabilities_has_the_bytes_of_a_plain_one() {
        let (mut plain, mut codec) = (BytesMut::new(), Codec::WIDEST);
        codec.encode(&hello(), &mut plain).unwrap();
        assert_eq!(encoded(&AnyFrame::Greeting(Box::new(hello()), Capabilities::NONE)), plain);
    }

    #[test]
    fn an_extension_of_a_later_version_is_skipped_by_both_readers_and_never_sent_on() {
        let later = BytesMut::from(&[5, 0, 0, 0, Extension::GROUP, 200, 1, 2, 3][..]);
        let (any, base) = read_both_ways(later);
        assert_eq!((&any, base), (&AnyFrame::from(Extension::Unknown), Frame::Unknown));
        assert_eq!(read_both_ways(encoded(&any)).0, any);
        assert!(!any.is_understood_by(Capabilities(u64::MAX)));
    }

    /// Brokers and clients of different releases exchange these bytes.
    #[test]
    fn the_extensions_about_the_past_keep_their_bytes() {
        let (id, origin, age) = (RequestId(1), BrokerId(2), Duration::from_secs(3));
        let mut held = Coverage::up_to([(origin, Position(4))]);
        held.unplaced.insert(5);
        let item = ItemId { publisher: PublisherId(6), sequence: 7 };
        let after = Some(SortKey { published: Timestamp(8), id: item });
        let paging = Paging { order: Some(Order::Newest), until: Some(Timestamp(9)), after };
        let start = vec![(origin, Position(4))];
        let history = Some(HistoryAsk {
            subscription: SubscriptionId(10),
            start: Some(start.clone()),
            since: Some(age),
        });
        let holding = Holding {
            id: RecordId(11),
            filter: "f".into(),
            held: held.clone(),
            evicted_origins: vec![origin],
            names: vec![(origin, "b".into())],
            age,
            ..Holding::default()
        };
        let clock = Reading { run: Position(12), moment: Moment(13) };
        let identity = Identity { origin, name: "b".into(), started: Timestamp(14) };
        let forget = Forget { name: "b".into(), is_for_holes: true, age };
        let scope = Scope { paging, within: Some(held), is_for_journal: true };
        let cases = [
            (
                Extension::Ask(id, Box::new(Ask { query: Query::default(), paging, history })),
                "0001000000000000000101010901080607010a01010204010300",
            ),
            (Extension::HistoryStart(id, start), "0101010204"),
            (Extension::OutOfReach(vec!["b".into()]), "02010162"),
            (Extension::Forget(15, forget.clone()), "030f0162010300"),
            (
                Extension::Scoped(Box::new(Scoped { request: Request::Cancel(id), scope })),
                "0404010101010901080607010102010004010501",
            ),
            (
                Extension::Held(id, Box::new(holding.clone())),
                "05010b0166010201000401050000000001020102016200030000",
            ),
            (
                Extension::Statement(Box::new(Statement {
                    broker: origin,
                    revision: 16,
                    clock,
                    holdings: vec![holding],
                })),
                "0602100c1a010b0166010201000401050000000001020102016200030000",
            ),
            (
                Extension::Absences(
                    vec![Absence { identity, stores: vec!["f".into()], absent_for: age }],
                    age,
                ),
                "07010201620e01016603000300",
            ),
            (Extension::Forgotten(15, forget), "080f0162010300"),
            (Extension::Lacking(id, Incomplete::Missing("m".into())), "090106016d"),
        ];
        cases.into_iter().for_each(|(extension, hex)| assert_bytes(extension, hex));
    }

    /// A bundle's bytes are also those of a row in the data folder.
    #[test]
    fn the_frames_for_caches_and_carrying_keep_their_bytes() {
        use crate::frame::{Forwarding, Popularity, Question, Source};
        let (id, time) = (RequestId(1), Duration::from_secs(2));
        let notes = PathNotes { hops: 3, centrality: 4, is_redirected: true, is_cached: false };
        let summary = Summary::of([eddy_filter::Attributes::new().with("a", true).view()]);
        let noted = Noted { request: Request::Cancel(id), scope: None, notes, is_for_cache: true };
        let changes = vec![(crate::FilterDigest(5), Popularity { count: 6, is_cached: true })];
        let ask = Ask { query: Query::default(), paging: Paging::default(), history: None };
        let bundle = Bundle {
            id,
            home: BrokerId(7),
            question: Question { filter: "f".into(), since: Some(Timestamp(8)), until: None },
            answer: Some((Source::Store, Batch::default())),
            forwarding: Forwarding::Spray(9),
            copies: 4,
            lifetime: time,
            is_durable: true,
            hops: 10,
            visited: vec![BrokerId(11)],
            notes,
        };
        let cases = [
            (Extension::WantSummaries(time), "110200"),
            (Extension::Summary(Box::new(summary), true), "120100012b24d04401020101000001"),
            (Extension::Noted(Box::new(noted)), "130401000304010001"),
            (Extension::ResponseNotes(id, notes), "140103040100"),
            (Extension::CacheSignal(CacheSignal::Changes(changes)), "150001050601"),
            (Extension::AskAndWait(id, Box::new(ask), time), "160100000000000000000000000200"),
            (Extension::Transfer(Transfer::Offer(bundle.key(), None)), "1700010100"),
            (
                Extension::Transfer(Transfer::Send(Box::new(bundle), None)),
                "1702010701660108000104000209040200010a010b0304010000",
            ),
        ];
        cases.into_iter().for_each(|(extension, hex)| assert_bytes(extension, hex));
    }

    #[test]
    fn the_frames_for_apps_keep_their_bytes() {
        use crate::frame::groups::{GroupStart, Join, Report, Stamp, ToHome, ToMember, Update};
        use crate::frame::{Command, Reply, Retraction, Routed, RoutedMessage, SubscriberSearch};

        let (time, cut) = (Duration::from_secs(2), vec![(BrokerId(3), Position(4))]);
        let (stamp, start) = (
            Stamp { join: 5, epoch: 6, serial: 7 },
            GroupStart { age: Some(time), since: Some(Timestamp(8)) },
        );
        let join = Join {
            join: 5,
            name: "g".into(),
            filter: "f".into(),
            start,
            attempts: Some(9),
            lease: time,
            in_flight: 10,
            may_add_store: true,
        };
        let report = Report {
            done: vec![11],
            retried: vec![(12, 13, Some(time))],
            extended: vec![14],
            is_ready: true,
        };
        let jobs = ToMember::Update(stamp, Update::Jobs(vec![(11, 1)], Batch::default()));
        let retraction = Retraction { id: 15, filter: "f".into(), cut: cut.clone(), age: time };
        let search = SubscriberSearch {
            caller: (BrokerId(3), RecordId(16)),
            sequence: 17,
            attributes: Default::default(),
            share: 18,
            hops: 19,
        };
        let message = RoutedMessage::Retracted(15, Position(4), true);
        let from_app = [
            FromApp::Identify("n".into(), None),
            FromApp::Switch(SubscriptionId(1), SubscriptionId(2)),
            FromApp::Command(1, Command::Kick("n".into())),
            FromApp::Member(1, ToHome::Join(join)),
            FromApp::Member(1, ToHome::Report(stamp, report)),
        ];
        let to_app = [
            ToApp::Switched(SubscriptionId(2), cut),
            ToApp::Reply(1, Ok(Reply::Count(2))),
            ToApp::Member(1, jobs),
        ];
        let between = [
            AppPeer::Retractions(vec![retraction], Some(20)),
            AppPeer::Search(search),
            AppPeer::Routed(Routed { from: BrokerId(1), to: BrokerId(2), hops: 3, message }),
        ];
        let frames = (from_app.map(|one| Extension::FromApp(one.into())).into_iter())
            .chain(to_app.map(|one| Extension::ToApp(one.into())))
            .chain(between.map(|one| Extension::AppPeer(one.into())));
        let bytes: [_; 11] = [
            "1900016e00",
            "19030102",
            "19050102016e",
            "1906010005016701660102000108010902000a01",
            "19060101050607010b010c0d010200010e01",
            "1a0102010304",
            "1a0301000002",
            "1a04010405060700010b0100",
            "1b00010f016601030402000114",
            "1b02031011001213",
            "1b03010203060f0401",
        ];
        frames.zip(bytes).for_each(|(extension, hex)| assert_bytes(extension, hex));
    }

    fn assert_bytes(extension: Extension, hex: &str) {
        let (frame, bytes) = (AnyFrame::from(extension.clone()), encoded(&extension.into()));
        assert_eq!(String::from_iter(bytes[5..].iter().map(|byte| format!("{byte:02x}"))), hex);
        assert_eq!(read_both_ways(bytes), (frame, Frame::Unknown));
    }

    #[test]
    fn the_frames_for_copies_keep_their_bytes() {
        let (origin, run, upto, whole_at) = (BrokerId(1), Position(2), Position(4), None);
        let neighbours = vec![(BrokerId(5), crate::RecordId(6))];
        let list = CopyList { origin, run, revision: 3, upto, neighbours, whole_at };
        let cases: [(_, &[u8]); 8] = [
            (Extension::CopyList(Box::new(list)), &[10, 1, 2, 3, 4, 1, 5, 6, 0]),
            (Extension::CopyPart(CopyPart { range: run..upto, entries: vec![] }), &[11, 2, 4, 0]),
            (Extension::Copied(upto), &[12, 4]),
            (Extension::Paused(Some("a".into())), &[13, 1, 1, b'a']),
            (
                Extension::Timing(Timing {
                    offset: 3,
                    sent: crate::Moment(2),
                    wants_reply: true,
                    is_queued: false,
                    echo: Some((7, crate::Moment(-1))),
                }),
                &[14, 3, 4, 1, 0, 1, 7, 1],
            ),
            (
                Extension::Stream(Box::new(StreamFrame {
                    from: BrokerId(1),
                    to: BrokerId(2),
                    hops: 3,
                    message: StreamMessage::Stop(4),
                })),
                &[15, 1, 2, 3, 2, 4],
            ),
            (Extension::Barrier(5), &[16, 5]),
            (Extension::AcknowledgeAtOnce, &[28]),
        ];
        for (frame, fields) in cases {
            let bytes = encoded(&frame.clone().into());
            assert_eq!(bytes[4..], [&[Extension::GROUP], fields].concat());
            assert_eq!(read_both_ways(bytes), (frame.into(), Frame::Unknown));
        }
    }

    #[test]
    fn the_frames_for_paths_keep_their_bytes() {
        let echo = Some((3, Moment(4)));
        let timing =
            Timing { offset: 1, sent: Moment(2), wants_reply: true, is_queued: false, echo };
        let (from, to, after, upto) = (BrokerId(1), BrokerId(2), Position(5), Position(6));
        let stream =
            |message| Extension::Stream(Box::new(StreamFrame { from, to, hops: 3, message }));
        let fetch = crate::frame::Fetch {
            id: 4,
            origin: to,
            after,
            upto,
            record: None,
            not_before: None,
            filters: None,
        };
        let slice = crate::frame::Slice { id: 4, missing: None, upto, entries: Vec::new() };
        let part = crate::frame::StreamPart { after, is_first: true, is_last: false, slice };
        let cases: [(_, &[u8]); 4] = [
            (Extension::Timing(timing), &[14, 1, 4, 1, 0, 1, 3, 8]),
            (
                stream(StreamMessage::Pull { fetch, received: 7, limit: 8 }),
                &[15, 1, 2, 3, 0, 4, 2, 5, 6, 0, 0, 0, 7, 8],
            ),
            (stream(StreamMessage::Part(part)), &[15, 1, 2, 3, 1, 5, 1, 0, 4, 0, 6, 0]),
            (stream(StreamMessage::Stop(4)), &[15, 1, 2, 3, 2, 4]),
        ];
        for (frame, fields) in cases {
            let (bytes, frame) = (encoded(&frame.clone().into()), AnyFrame::from(frame));
            assert_eq!(bytes[4..], [&[Extension::GROUP], fields].concat());
            assert_eq!(frame.wire_bytes(), bytes.len());
            assert_eq!(read_both_ways(bytes), (frame, Frame::Unknown));
        }
    }

    #[test]
    fn a_set_of_capabilities_contains_its_subsets() {
        let contained = [0b000, 0b100, 0b101, 0b110]
            .map(|bits| Capabilities(0b101).contains(Capabilities(bits)));
        assert_eq!(contained, [true, true, true, false]);
    }
}
