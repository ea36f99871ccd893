//! What a user may do. Items that `alaska` may not get have negative numbers.

use eddy_client::{Error, Reach, Source, Store};
use eddy_protocol::frame::{Hello, ToClient};
use eddy_protocol::{AccessToken, Frame};

use crate::connections::{SECRET, hello, publication, send_and_read};
use crate::harness::{Broker, expect, expect_from, item, number, sorted_numbers};
use crate::secure::{TestAuthority, USERS, publish_pairs, settings, until_status};
use crate::support::soon;

/// Filters that match everything, and would still if they were joined carelessly to another.
const MATCH_ALL: [&str; 4] = ["", "n < 0 OR n >= 0", "NOT net = 'ak' OR TRUE", "(FALSE) OR (TRUE)"];

#[tokio::test]
async fn live_items_and_histories_are_held_to_the_right_whatever_the_filter() {
    let ca = TestAuthority::new();
    let a = ca.start("a", &[], "").await;
    let b = ca.start("b", &[&a], "").await;
    let (admin, alaska) = (ca.client(&a, "admin").await, ca.client(&b, "alaska").await);
    let _everything = ca.client(&b, "admin").await.subscribe("").await.unwrap();
    let mut all = Vec::new();
    for filter in MATCH_ALL {
        all.push(alaska.subscribe(filter).await.unwrap());
    }
    publish_pairs(&admin, 0..10).await;
    expect(&mut all.pop().unwrap(), 0..10).await;
    all.push(alaska.history("").await.unwrap());
    publish_pairs(&admin, 10..20).await;
    for subscription in &mut all {
        expect(subscription, 0..20).await;
    }
}

#[tokio::test]
async fn caches_stores_and_journals_answer_only_with_what_is_allowed() {
    let cases = [("", Source::Cache), ("stores = ['']", Source::Store), ("", Source::Journal)];
    for (document, source) in cases {
        let ca = TestAuthority::new();
        let a = ca.start("a", &[], document).await;
        let b = ca.start("b", &[&a], "cache.placement = 'none'").await;
        until_status(&b, |status| {
            status.advertisements.len() == usize::from(source == Source::Store)
        })
        .await;
        let admin = ca.client(&a, "admin").await;
        let _cached =
            admin.subscribe(if source == Source::Cache { "" } else { "FALSE" }).await.unwrap();
        publish_pairs(&admin, 0..10).await;
        admin.publish(item(-99).with("net", "ci")).await.unwrap();
        admin.flush().await.unwrap();

        let alaska = ca.client(&b, "alaska").await;
        let reach = if source == Source::Journal { Reach::All } else { Reach::Flood };
        for filter in MATCH_ALL {
            let answer =
                alaska.request(filter).reach(reach).await.unwrap().collect().await.unwrap();
            assert_eq!(sorted_numbers(&answer), Vec::from_iter(0..10), "{source}");
            assert!(answer.iter().all(|item| item.source() == source));
        }
        let first = alaska.request("").first().reach(reach).await.unwrap().collect().await.unwrap();
        assert!(first.len() == 1 && number(&first[0]) >= 0, "{source}: {first:?}");
    }
}

#[tokio::test]
async fn a_resumed_session_gets_only_what_the_user_who_resumes_it_may() {
    // The admin's buffer holds everything, so it is not for another's session.
    for (owner, source) in [("alaska", Source::Buffer), ("admin", Source::Journal)] {
        let ca = TestAuthority::new();
        let a = ca.start("a", &[], "").await;
        let b = ca.start("b", &[&a], "").await;
        let (admin, leaver) = (ca.client(&a, "admin").await, ca.client(&a, owner).await);
        let _subscription = leaver.subscribe("").await.unwrap();
        let token = leaver.detach().await.unwrap();
        publish_pairs(&admin, 0..10).await;
        let (_client, mut resumed) = ca.builder(&b, "alaska").resume(token).await.unwrap();
        expect_from(&mut resumed[0], source, 0..10).await;
        publish_pairs(&admin, 10..12).await;
        expect(&mut resumed[0], 10..12).await;
    }
}

#[tokio::test]
async fn requests_that_wait_for_the_same_filter_share_no_answer_across_rights() {
    let ca = TestAuthority::new();
    let a = ca.start("a", &[], "stores = ['']").await;
    let b = ca.start("b", &[&a], "routing.algorithm = 'epidemic'").await;
    let (admin, alaska) = (ca.client(&b, "admin").await, ca.client(&b, "alaska").await);
    let hour = std::time::Duration::from_secs(3600);
    let mut wide = admin.request("").first().wait(hour).await.unwrap();
    let mut narrow = alaska.request("").first().wait(hour).await.unwrap();
    for (n, net, responses) in [(-1, "ci", &mut wide), (1, "ak", &mut narrow)] {
        admin.publish(item(n).with("net", net)).await.unwrap();
        assert_eq!(number(&soon(responses.next()).await.unwrap()), n);
    }
}

#[tokio::test]
async fn each_call_beyond_a_users_rights_is_refused_with_the_reason() {
    let ca = TestAuthority::new();
    let broker = ca.start("a", &[], "").await;
    let (alaska, sensor) = (ca.client(&broker, "alaska").await, ca.client(&broker, "sensor").await);
    let refusals = [
        (alaska.subscribe("net = 'ci'").await.err(), "anything but net = 'ak'"),
        (sensor.subscribe("").await.err(), "sensor may not receive anything"),
        (sensor.request("").await.unwrap().collect().await.err(), "may not receive"),
        (alaska.status().await.err(), "may not read the status"),
        (alaska.demand().await.err(), "may not read the demand"),
        (alaska.add_store(Store::new("")).await.err(), "may not change stores"),
        (ca.client(&broker, "watcher").await.remove_store("").await.err(), "may not change"),
    ];
    for (error, words) in &refusals {
        assert!(matches!(error, Some(Error::Refused(why)) if why.contains(words)), "{error:?}");
    }
    for (client, net) in [(&alaska, "ak"), (&sensor, "ci")] {
        assert!(matches!(client.publish(item(0).with("net", net)).await, Err(Error::Forbidden(_))));
    }
    sensor.publish(item(0).with("net", "hv")).await.unwrap();
    soon(sensor.flush()).await.unwrap();
    soon(sensor.ping()).await.unwrap();
    let status = ca.client(&broker, "watcher").await.status().await.unwrap();
    assert_eq!((status.items_accepted, status.refusals["rights"]), (1, refusals.len() as u64));
}

#[tokio::test]
async fn the_broker_checks_publications_itself() {
    let broker = Broker::with(settings("", &USERS)).await;
    let hello = Hello { token: AccessToken::new("sensor"), ..hello() };
    let frames = vec![hello.into(), publication(SECRET, b"with no net")];
    let reason = send_and_read(&broker, b"", frames, |frame| match frame {
        Frame::ToClient(ToClient::Refused { reason, .. }) => Some(reason),
        _ => None,
    });
    assert_eq!(reason.await, "the user sensor may not publish that item");
    let status = broker.handle.status();
    assert_eq!((status.items_accepted, status.journal.items, status.refusals["rights"]), (0, 0, 1));
}
