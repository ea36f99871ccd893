//! Each feature for apps obeys a user's rights.

use std::fmt::Debug;

use eddy_client::{Client, Error, Reach};

use crate::harness::{Broker, expect, item, number, sorted_numbers};
use crate::secure::{USERS, publish_pairs, settings};
use crate::support::soon;

async fn broker() -> Broker {
    let more = [("eraser", "retract = \"net = 'ak'\""), ("bouncer", "kick = true")];
    Broker::with(settings("", &[&USERS[..], &more].concat())).await
}

async fn user(broker: &Broker, name: &str) -> Client {
    Client::builder().broker(&broker.address).access_token(name).name(name).connect().await.unwrap()
}

#[track_caller]
fn assert_refused(outcome: Result<impl Debug, Error>) {
    assert!(matches!(&outcome, Err(error) if error.to_string().contains(" may ")), "{outcome:?}");
}

#[tokio::test]
async fn retracting_and_kicking_need_rights_of_their_own() {
    let a = broker().await;
    let (admin, eraser) = (user(&a, "admin").await, user(&a, "eraser").await);
    publish_pairs(&admin, 0..3).await;
    assert_refused(admin.retract("").await);
    assert_refused(eraser.retract("net = 'ci'").await);
    soon(eraser.retract("net = 'ak'")).await.unwrap();
    let left = admin.request("").reach(Reach::All).await.unwrap().collect().await.unwrap();
    assert_eq!(sorted_numbers(&left), [-3, -2, -1]);

    assert_refused(eraser.clients().await);
    assert_eq!(admin.clients().await.unwrap()[0].user.as_deref(), Some("eraser"));
    assert_refused(admin.kick("eraser").await);
    assert_eq!(user(&a, "bouncer").await.kick("eraser").await.unwrap(), 1);
}

#[tokio::test]
async fn groups_last_values_and_changed_filters_give_only_what_the_user_may_receive() {
    let a = broker().await;
    let (admin, alaska) = (user(&a, "admin").await, user(&a, "alaska").await);
    assert_refused(soon(alaska.subscribe("net = 'ak'").group("own")).await);
    let _all = soon(admin.subscribe("").group("all")).await.unwrap();
    assert_refused(soon(alaska.subscribe("").group("all")).await);
    assert_refused(alaska.failed_jobs("all").await);
    assert_refused(alaska.remove_group("all").await);
    assert_refused(alaska.groups().await);
    let mut own = soon(alaska.subscribe("net = 'ak'").group("own")).await.unwrap();
    let mut changed = alaska.subscribe("n = 99").await.unwrap();
    assert_refused(soon(changed.set_filter("net = 'ci'")).await);
    soon(changed.set_filter("")).await.unwrap();

    publish_pairs(&admin, 0..3).await;
    expect(&mut changed, 0..3).await;
    assert_eq!(number(&soon(own.next()).await.unwrap().unwrap()), 0);
    let state = alaska.request("").latest_by("net").await.unwrap().collect().await.unwrap();
    assert_eq!(sorted_numbers(&state), [2]);
}

#[tokio::test]
async fn wills_calls_and_outboxes_publish_only_what_the_user_may() {
    let (a, folder) = (broker().await, tempfile::tempdir().unwrap());
    let sensor = || Client::builder().access_token("sensor");
    assert_refused(sensor().broker(&a.address).will(item(1).with("net", "ci")).connect().await);
    assert_refused(soon(user(&a, "alaska").await.call(item(1))).await);

    let offline =
        sensor().broker("127.0.0.1:1").outbox(folder.path()).connect_in_background().await.unwrap();
    for (n, net) in [(1, "ci"), (2, "ak")] {
        offline.publish(item(n).with("net", net)).await.unwrap();
    }
    offline.close().await.unwrap();
    let mut all = user(&a, "admin").await.subscribe("").await.unwrap();
    assert_refused(
        soon(sensor().broker(&a.address).outbox(folder.path()).connect().await.unwrap().close())
            .await,
    );
    expect(&mut all, [2]).await;
}
