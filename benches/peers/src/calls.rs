//! The round trip of a call through one broker, to a subscriber that replies with the call's body.

use std::time::Instant;

use anyhow::{Result, ensure};
use bytes::Bytes;
use eddy_client::{Event, Item};
use futures_util::StreamExt;
use tokio::task::JoinSet;

use crate::Programs;
use crate::load::Load;
use crate::systems::{eddy, nats};

pub async fn eddy(programs: &Programs, load: Load) -> Result<[f64; 2]> {
    let (server, mut replier) = (eddy::serve(programs, &[]).await?, JoinSet::new());
    let mut calls = eddy_client::connect(&server.address).await?.subscribe("kind = 'echo'").await?;
    replier.spawn(async move {
        while let Some(Event::Item(call)) = calls.next().await {
            call.reply(Item::new().body(call.body().to_vec())).await?;
        }
        anyhow::Ok(())
    });
    let client = eddy_client::connect(&server.address).await?;
    let call = async move |body| {
        Ok(client.call(Item::new().with("kind", "echo").body(body)).await?.body().to_vec().into())
    };
    tokio::spawn(async move { time(load, call).await }).await?
}

pub async fn nats(programs: &Programs, load: Load) -> Result<[f64; 2]> {
    let (server, mut replier) = (nats::serve(programs, "").await?, JoinSet::new());
    let answering = async_nats::connect(&server.address).await?;
    let mut calls = answering.subscribe("echo").await?;
    // Once its own request has come back, the server has the subscription.
    let client = async_nats::connect(&server.address).await?;
    let own = answering.clone();
    replier.spawn(async move {
        while let Some(async_nats::Message { reply: Some(reply), payload, .. }) = calls.next().await
        {
            answering.publish(reply, payload).await?;
        }
        anyhow::Ok(())
    });
    own.request("echo", Bytes::new()).await?;
    let call = async move |body| Ok(client.request("echo", body).await?.payload);
    tokio::spawn(async move { time(load, call).await }).await?
}

/// The median and the 99th percentile in microseconds, of calls that are made one after another.
async fn time(load: Load, call: impl AsyncFn(Bytes) -> Result<Bytes>) -> Result<[f64; 2]> {
    let mut micros = Vec::new();
    for number in 1..=load.count {
        let (body, start) = (load.body(number), Instant::now());
        ensure!(call(body.clone()).await? == body, "call {number} got another's reply");
        micros.push(start.elapsed().as_secs_f64() * 1e6);
    }
    micros.sort_by(f64::total_cmp);
    Ok([50, 99].map(|percent| micros[micros.len() * percent / 100]))
}
