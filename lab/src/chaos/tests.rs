use super::Plan;

/// Each of these needs a rare coincidence, which a few hundred seeds do not bring about.
#[test]
fn the_promise_holds_in_rare_corners() {
    let corners = [
        (599, "a resume while a durable origin is stopped"),
        (2931, "items that fill the buffer before their subscription is confirmed"),
        (3545, "a subscription that an earlier broker hears of late"),
        (3815, "a subscription that an earlier broker confirms late"),
        (3575, "a store whose broker stopped as an origin with no items"),
        (8909, "the same, and it then accepts some"),
    ];
    for (seed, corner) in corners {
        let report = Plan::generate(seed, false).run();
        assert!(report.breaches.is_empty(), "{corner}: {report}");
    }
}
