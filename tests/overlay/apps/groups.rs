//! Groups.

use std::time::Duration;

use eddy_client::status::GroupStatus;
use eddy_client::{Client, Error, Gap, Job, Jobs, Store};

use super::eventually;
use crate::gate::Gate;
use crate::harness::{Broker, add_store, chain, converged, number, sorted_numbers};
use crate::support::soon;

async fn job(jobs: &mut Jobs) -> Job {
    soon(jobs.next()).await.unwrap().unwrap()
}

async fn group_when(client: &Client, test: impl Fn(&GroupStatus) -> bool) -> GroupStatus {
    eventually(async || client.groups().await.unwrap(), |all| all.len() == 1 && test(&all[0]))
        .await
        .remove(0)
}

#[tokio::test]
async fn members_at_three_brokers_share_the_jobs_and_each_is_done_once() {
    let brokers: [Broker; 3] = chain(&[]).await;
    brokers[0].publish(-5..0).await;
    let (tell, mut done) = tokio::sync::mpsc::unbounded_channel();
    for (member, broker) in brokers.iter().enumerate() {
        let (mut jobs, tell) =
            (soon(broker.client().await.subscribe("").group("work")).await.unwrap(), tell.clone());
        tokio::spawn(async move {
            while let Some(Ok(job)) = jobs.next().await {
                tell.send((number(&job), member)).unwrap();
                job.ack();
            }
        });
    }
    brokers[1].publish(0..5000).await;
    let status = group_when(&brokers[2].client().await, |group| group.done == 5000).await;
    assert_eq!(
        (status.home.as_str(), status.members, status.lag, status.in_flight),
        ("a", 3, 0, 0)
    );
    let mut all = Vec::new();
    done.recv_many(&mut all, usize::MAX).await;
    all.sort_unstable();
    assert!(all.iter().map(|&(n, _)| n).eq(0..5000));
    assert!((0..3).all(|member| all.iter().any(|&(_, by)| by == member)));
}

#[tokio::test]
async fn a_group_starts_in_the_past_bounds_what_is_in_flight_and_waits_for_its_next_member() {
    let [a, b] = chain(&[]).await;
    add_store(&a, Store::new("")).await;
    a.publish(0..100).await;
    let client = b.client().await;
    let mut jobs = soon(client.history("n >= 50").group("work").in_flight(3)).await.unwrap();
    job(&mut jobs).await.ack();
    client.flush().await.unwrap();
    let status = group_when(&client, |group| group.in_flight == 3).await;
    assert_eq!((status.home.as_str(), status.done, status.lag), ("a", 1, 46));
    drop(jobs);
    group_when(&client, |group| group.members == 0).await;

    let other = soon(client.subscribe("n >= 60").group("work")).await;
    assert!(matches!(other, Err(Error::Refused(reason)) if reason.contains("has the filter")));
    let mut jobs = soon(client.subscribe("n >= 50").group("work")).await.unwrap();
    assert_eq!(number(&*job(&mut jobs).await), 51);
    client.remove_group("work").await.unwrap();
    assert!(matches!(soon(jobs.next()).await, Some(Err(Gap::Refused(_)))));
    assert!(jobs.next().await.is_none());
}

#[tokio::test]
async fn a_lease_runs_out_unless_it_is_extended_and_a_dead_member_gives_up_at_once() {
    let a = Broker::alone(&[]).await;
    let (client, gate) = (a.client().await, Gate::to(&a.address).await);
    let mut slow =
        soon(client.subscribe("").group("work").lease(Duration::from_secs(1))).await.unwrap();
    a.publish(0..1).await;
    let held = job(&mut slow).await;
    let doomed = eddy_client::connect(&gate.address).await.unwrap();
    let mut second =
        soon(doomed.subscribe("").group("work").lease(Duration::from_secs(3600))).await.unwrap();
    for _ in 0..20 {
        held.extend();
        assert!(tokio::time::timeout(Duration::from_millis(100), second.next()).await.is_err());
    }
    let again = job(&mut second).await;
    assert_eq!((number(&again), again.attempt()), (0, 2));
    drop(gate);
    assert_eq!(job(&mut slow).await.attempt(), 3);
}

#[tokio::test]
async fn a_job_that_uses_up_its_attempts_is_kept_and_can_be_retried_or_discarded() {
    let [a, b] = chain(&[]).await;
    let (mut jobs, client) = (
        soon(a.client().await.subscribe("").group("work").attempts(3)).await.unwrap(),
        b.client().await,
    );
    b.publish(0..2).await;
    for _ in 0..6 {
        job(&mut jobs).await.retry_after(Duration::ZERO);
    }
    group_when(&client, |group| (group.failed, group.lag, group.in_flight) == (2, 0, 0)).await;
    assert_eq!(sorted_numbers(&client.failed_jobs("work").await.unwrap()), [0, 1]);
    assert_eq!(client.retry_failed_jobs("work").await.unwrap(), 2);
    job(&mut jobs).await.ack();
    for _ in 0..3 {
        drop(job(&mut jobs).await);
    }
    group_when(&client, |group| (group.failed, group.done) == (1, 1)).await;
    assert_eq!(client.discard_failed_jobs("work").await.unwrap(), 1);
    assert!(client.failed_jobs("work").await.unwrap().is_empty());
    assert!(matches!(client.failed_jobs("none").await, Err(Error::Refused(_))));
}

#[tokio::test]
async fn a_store_that_evicts_jobs_gives_the_group_a_gap() {
    let a = Broker::alone(&[]).await;
    add_store(&a, Store::new("").max_items(10)).await;
    let client = a.client().await;
    drop(soon(client.subscribe("").group("work")).await.unwrap());
    a.publish(0..20_000).await;
    let mut jobs = soon(client.subscribe("").group("work").in_flight(1000)).await.unwrap();
    while let Ok(job) = soon(jobs.next()).await.unwrap() {
        job.ack();
    }
    group_when(&client, |group| group.gaps > 0).await;
}

#[tokio::test]
async fn two_homes_that_were_made_in_a_partition_merge_and_lose_no_job() {
    let (a, gate) = (Broker::alone(&[]).await, Gate::shut().await);
    let b = Broker::start("b", &[&gate.address], &[]).await;
    let (at_a, at_b) = (a.client().await, b.client().await);
    for (client, broker, numbers) in [(&at_a, &a, 0..10), (&at_b, &b, 10..20)] {
        drop(soon(client.subscribe("").group("work")).await.unwrap());
        broker.publish(numbers).await;
    }
    gate.open(&a.address);
    converged(&[&a, &b], 1).await;
    assert_eq!(group_when(&at_b, |group| !group.away).await.home, "a");
    let (mut jobs, mut done) =
        (soon(at_b.subscribe("").group("work")).await.unwrap(), std::collections::BTreeSet::new());
    while done.len() < 20 {
        let job = job(&mut jobs).await;
        done.insert(number(&job));
        job.ack();
    }
}
