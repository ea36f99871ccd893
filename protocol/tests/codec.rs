//! The bytes of each kind of frame, and what the decoder does with any others.

use std::time::Duration;

use bytes::BytesMut;
use eddy_filter::Attributes;
use eddy_protocol::frame::*;
use eddy_protocol::*;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tokio_util::codec::{Decoder, Encoder};

fn batch() -> Batch {
    let attributes = Attributes::new().with("n", 5);
    let mut batch = BatchBuilder::default();
    batch.push(&ItemRef {
        id: ItemId { publisher: PublisherId(1), sequence: 2 },
        published: Timestamp(3),
        ttl_millis: 4,
        attributes: attributes.view(),
        body: b"hi",
    });
    batch.finish()
}

const HEADER: BatchHeader =
    BatchHeader { origin: BrokerId(1000), upto: Position(9), last: 2, stint: 1, resent: false };
const CONTINUITY: PathContinuity =
    PathContinuity { path: PathStamp(300), unbroken_after: Position(4) };

/// One frame of each kind.
fn samples() -> Vec<Frame> {
    [routing_samples(), repair_samples(), store_samples(), operator_samples(), management_samples()]
        .concat()
}

fn management_samples() -> Vec<Frame> {
    let (from, filter, interval) =
        (BrokerId(1000), FilterDigest::of("n>1"), Duration::from_secs(2));
    let keeping = RetentionLimits { bytes: 9, items: u64::MAX, age: interval, is_durable: true };
    let replica = Replica {
        filter,
        bytes: 3,
        keeping,
        depth: keeping,
        is_filled: true,
        awaited: vec![BrokerId(7)],
        standing: interval,
    };
    let bodies = [
        BroadcastBody::Stock(ReplicaReport {
            interval,
            is_moving: true,
            replicas: vec![replica.clone()],
        }),
        BroadcastBody::Demand(vec![(filter, 1.5)]),
        BroadcastBody::Call(4),
        BroadcastBody::Chances(HitRates { interval, hits: vec![(filter, 254)] }),
    ];
    let messages = [
        Message::Illegible,
        Message::Bid(4, Some(1.5)),
        Message::Turn(4),
        Message::Done(4, true),
        Message::Bequest(Box::new(Migration { serial: 5, replica })),
        Message::Inherited(5, true),
    ];
    let broadcast = |body| Broadcast { from, hops: 1, topic: "t".into(), body: seal(&body) };
    let unicasts =
        messages.map(|message| Peer::Letter(Unicast { from, to: BrokerId(6), hops: 1, message }));
    bodies.map(broadcast).map(Peer::Bulletin).into_iter().chain(unicasts).map(Frame::from).collect()
}

fn operator_samples() -> Vec<Frame> {
    let hello =
        Hello::new(Role::Client { secret: Secret([0xaa; 32]) }, Duration::from_secs(2), 4096);
    let unicast =
        |message| Peer::Letter(Unicast { from: BrokerId(1000), to: BrokerId(6), hops: 1, message });
    vec![
        Hello { token: AccessToken::new("eddy_1"), ..hello }.into(),
        Close::new(CloseCode::Reloaded, "no").into(),
        FromClient::Echo(1).into(),
        ToClient::Echo(1).into(),
        ToClient::NoStatus("no".into()).into(),
        unicast(Message::Survey).into(),
        unicast(Message::Report("{}".into())).into(),
        FromClient::Demand(1).into(),
        ToClient::Demand(1, Ok("[]".into())).into(),
    ]
}

fn store_samples() -> Vec<Frame> {
    let filter = || String::from("n>1");
    let spec = StoreSpec {
        filter: filter(),
        size: Some(9),
        items: None,
        age: Some(Duration::from_secs(2)),
    };
    let route = SourceRoute { route: vec![BrokerId(6)], store: filter() };
    vec![
        FromClient::ChangeStores(1, StoreChange::Add(spec)).into(),
        FromClient::ChangeStores(2, StoreChange::Remove(filter())).into(),
        ToClient::RefusedAll { upto: 2, reason: "no".into() }.into(),
        ToClient::StoresChanged(2, Some("no".into())).into(),
        Request::Seek {
            id: RequestId(9),
            query: Query::default(),
            errand: Box::new(route),
            answered: Vec::new(),
        }
        .into(),
    ]
}

fn repair_samples() -> Vec<Frame> {
    let (origin, other, age) = (BrokerId(1000), BrokerId(6), Duration::from_millis(1500));
    let (session, record, subscription) = (SessionId(11), RecordId(12), SubscriptionId(7));
    let (after, upto, path) = (Position(4), Position(9), CONTINUITY.path);
    let generation = Generation { resumed: Timestamp(5), nonce: 6, attempt: 7 };
    let clock = Reading { run: after, moment: Moment(-2) };
    let cursor = Cursor { origin, position: upto, ended: true };
    let identity = Identity { origin, name: "a".into(), started: Timestamp(5) };
    let (cursors, origins) = (vec![cursor], vec![identity.clone()]);
    let resume = Resume {
        cursors,
        origins,
        unread_bytes: 3,
        is_from_token: true,
        away: age,
        session_ttl: age,
        trusts_from: generation,
    };
    let notice = Notice {
        identity: identity.clone(),
        run: after,
        end: Some((upto, age)),
        absent_for: age,
        lost_for: None,
    };
    let filters = Some(vec!["n>1".into()]);
    let fetch = Fetch {
        id: 1,
        origin,
        after,
        upto,
        record: Some(record),
        not_before: Some(clock),
        filters,
    };
    let entries = vec![Entry { lot: HEADER, age, items: batch() }];
    let slice =
        Slice { id: 1, missing: Some(Missing { upto: after, at_most: 3, age }), upto, entries };
    let ranges = vec![(origin, after, upto)];
    let manifest = Manifest {
        session,
        generation,
        held_for: generation,
        record,
        subscriptions: vec![(13, age)],
        age,
        ranges,
        pending: vec![origin],
    };
    let unicast =
        |message| Peer::Letter(Unicast { from: origin, to: other, hops: 1, message }).into();
    let gap = |loss| {
        ToClient::Gap { subscriptions: vec![subscription], loss, cursor: Some(cursor) }.into()
    };
    vec![
        Hello::new(Role::Returning { session, secret: Secret([0xaa; 32]), generation }, age, 4096)
            .into(),
        FromClient::Restore { id: subscription, filter: "n>1".into(), since: Moment(-2) }.into(),
        FromClient::Resume(Box::new(resume)).into(),
        FromClient::Received(vec![cursor]).into(),
        FromClient::Keep.into(),
        ToClient::Resumed.into(),
        ToClient::Origins(vec![identity]).into(),
        ToClient::Watermarks(vec![cursor]).into(),
        gap(Loss::Overflow { broker: "a".into(), at_most: 5 }),
        gap(Loss::BrokerLost { broker: "a".into() }),
        gap(Loss::Expired),
        Peer::Watermark { origin, upto, trail: CONTINUITY }.into(),
        Peer::Notice(notice).into(),
        Peer::Probe(Probe { origin, asker: other, serial: 2, path, hops: 1 }).into(),
        Peer::Claims(Claims { claimant: other, hops: 1, sessions: vec![(session, generation)] })
            .into(),
        unicast(Message::Mark(ProbeReply { serial: 2, path, upto, clock })),
        unicast(Message::Fetch(fetch)),
        unicast(Message::Slice(slice)),
        unicast(Message::Manifest(Box::new(manifest))),
        unicast(Message::Release(record, Some(vec![(origin, upto)]))),
        unicast(Message::Settled),
    ]
}

fn routing_samples() -> Vec<Frame> {
    let (patience, filter) = (Duration::from_millis(1500), || String::from("n>1"));
    let (broker, subscription, request) = (BrokerId(1000), SubscriptionId(7), RequestId(9));
    let query = Query {
        filter: filter(),
        reach: Some(Reach::Flood),
        since: Some(Timestamp(5)),
        limit: None,
        joins_live: true,
        first: true,
        fills: false,
    };
    let welcome = Welcome {
        version: 1,
        broker,
        name: "a".into(),
        patience,
        window: 4096,
        limits: Limits::default(),
        clock: Moment(-2),
        session_ttl: patience,
        stall: patience,
        may_publish: Some(filter()),
    };
    let state = LinkState {
        id: broker,
        revision: 2,
        name: "a".into(),
        started: Timestamp(5),
        priority: -1,
        neighbours: vec![Neighbour { id: BrokerId(6), cost: 1 }],
        stores: vec![Advertisement { filter: filter(), is_filling: true }],
    };
    let targets = vec![Target { subscription, items: Selection::first(1) }];
    let answered =
        vec![IdRun { first: ItemId { publisher: PublisherId(1), sequence: 2 }, more: 3 }];
    let responses = Responses { source: Source::Cache, hops: 1, items: batch() };
    vec![
        Hello::new(Role::Client { secret: Secret([0xaa; 32]) }, patience, 4096).into(),
        Hello::new(Role::Peer { id: broker, name: "a".into() }, patience, 4096).into(),
        Close::new(CloseCode::Stopping, "bye").into(),
        Frame::Ping,
        Frame::Credit(70_000),
        FromClient::Publish { resent: true, items: batch() }.into(),
        FromClient::Subscribe { id: subscription, filter: filter() }.into(),
        FromClient::Unsubscribe(subscription).into(),
        FromClient::Status.into(),
        ToClient::Welcome(Box::new(welcome)).into(),
        ToClient::Accepted(2).into(),
        ToClient::Refused { sequence: 2, reason: "no".into() }.into(),
        ToClient::Subscribed(subscription).into(),
        ToClient::Rejected { id: subscription, reason: "no".into() }.into(),
        ToClient::Deliver(Deliveries {
            lot: HEADER,
            source: Source::Live,
            hops: 2,
            targets,
            items: batch(),
        })
        .into(),
        ToClient::Status("{}".into()).into(),
        Peer::Linked.into(),
        Peer::State(state).into(),
        Peer::AddFilter { id: FilterId(8), filter: filter() }.into(),
        Peer::RemoveFilter(FilterId(8)).into(),
        Peer::ClearFilters.into(),
        Peer::Sync(3).into(),
        Peer::Synced(3).into(),
        Peer::Publications(Publications {
            lot: HEADER,
            trail: CONTINUITY,
            hops: 1,
            items: batch(),
        })
        .into(),
        Request::Ask(request, query.clone()).into(),
        Request::Forward { id: request, query, tree: 4, answered }.into(),
        Request::Respond(request, responses).into(),
        Request::Credit(request, 200).into(),
        Request::Cancel(request).into(),
        Request::End(request, Ending { incomplete: Some(Incomplete::TimedOut), brokers: 3 }).into(),
    ]
}

fn encode(frame: &Frame) -> Vec<u8> {
    let mut bytes = BytesMut::new();
    { Codec::WIDEST }.encode(frame, &mut bytes).unwrap();
    bytes.into()
}

/// The frames in `bytes` when they arrive `step` at a time, and whether an error ended them.
fn decode(bytes: &[u8], step: usize) -> (Vec<Frame>, bool) {
    let (mut codec, mut input, mut frames) = (Codec::WIDEST, BytesMut::new(), Vec::new());
    for chunk in bytes.chunks(step) {
        input.extend_from_slice(chunk);
        while let Some(frame) = codec.decode(&mut input).transpose() {
            let Ok(frame) = frame else { return (frames, true) };
            frames.push(frame);
        }
    }
    (frames, false)
}

fn framed(body: &[u8]) -> Vec<u8> {
    [&(body.len() as u32).to_le_bytes(), body].concat()
}

/// Released programs depend on these bytes. A line may be added to the file, and never changed.
#[test]
fn every_kind_of_frame_has_its_golden_bytes() {
    let hex = |frame| encode(frame).iter().map(|byte| format!("{byte:02x}")).collect::<String>();
    let lines: Vec<_> = samples().iter().map(hex).collect();
    let golden: Vec<_> = include_str!("golden_frames.txt").lines().collect();
    assert!(lines == golden, "the frames are now:\n{}", lines.join("\n"));
}

#[test]
fn frames_read_the_same_however_their_bytes_are_split() {
    let bytes: Vec<_> = samples().iter().flat_map(encode).collect();
    for step in 1..=bytes.len() {
        assert_eq!(decode(&bytes, step), (samples(), false), "{step} bytes at a time");
    }
}

#[test]
fn later_kinds_and_later_fields_are_skipped() {
    let bytes = [framed(&[99, 1, 2]), framed(&[6, 99, 1]), framed(&[3, 5, 1, 2, 3])].concat();
    let frames = vec![Frame::Unknown, Peer::Unknown.into(), Frame::Credit(5)];
    assert_eq!(decode(&bytes, 1), (frames, false));
}

#[test]
fn a_frame_over_the_limit_is_refused_from_its_length_alone() {
    let mut input = BytesMut::from(&5000u32.to_le_bytes()[..]);
    let refused = { Codec::HANDSHAKE }.decode(&mut input);
    assert!(matches!(refused, Err(CodecError::TooLarge { bytes: 5000, limit: 4096 })));
}

/// A good frame with some of its bytes overwritten, often by the start of a huge length.
fn damaged() -> impl Strategy<Value = Vec<u8>> {
    let patch = prop_oneof![
        prop::collection::vec(any::<u8>(), 1..3),
        any::<u32>().prop_map(|length| [&[252][..], &length.to_le_bytes()].concat()),
        any::<u64>().prop_map(|length| [&[253][..], &length.to_le_bytes()].concat()),
    ];
    let good = prop::sample::select(samples().iter().map(encode).collect::<Vec<_>>());
    (good, any::<prop::sample::Index>(), patch).prop_map(|(good, at, patch)| {
        let mut body = good[4..].to_vec();
        let at = at.index(body.len());
        body.splice(at..=at, patch);
        framed(&body)
    })
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 20_000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn no_bytes_make_the_decoder_panic_or_over_allocate(
        bytes in prop_oneof![
            4 => damaged(),
            1 => prop::collection::vec(any::<u8>(), 0..64).prop_map(|body| framed(&body)),
            1 => prop::collection::vec(any::<u8>(), 0..64),
        ],
        step in 1..20usize,
    ) {
        let mut split = (Vec::new(), false);
        let allocated = allocation_counter::measure(|| split = decode(&bytes, step));
        // serde reserves up to 1 MiB for a list before it has seen the elements.
        prop_assert!(allocated.bytes_max < (1 << 20) + (128 << 10), "{allocated:?}");
        // As text, since a rate may be NaN.
        prop_assert_eq!(format!("{split:?}"), format!("{:?}", decode(&bytes, usize::MAX)));
    }
}
