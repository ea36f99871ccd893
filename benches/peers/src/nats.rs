//! Core NATS with `async-nats`, on one plain subject.

use std::path::Path;

use anyhow::{Context, Result};
use async_nats::{ConnectOptions, Subject};
use futures_util::StreamExt;

use crate::Load;
use crate::server::{Says, Server};

const SUBJECT: Subject = Subject::from_static("quake");

pub async fn throughput(program: &Path, load: Load) -> Result<f64> {
    let arguments = ["--addr", "127.0.0.1", "--port", "-1"];
    let says = Says::OnStderr("Listening for client connections on");
    let server = Server::start(program, &arguments, says).await?;
    let publisher = async_nats::connect(&server.address).await?;
    // The client drops what does not fit its queue, so the queue is made to fit everything.
    let roomy = ConnectOptions::new().subscription_capacity(load.count as usize + 1);
    let subscriber = roomy.connect(&server.address).await?;
    let mut messages = subscriber.subscribe(SUBJECT).await?;
    // A flush does not wait for the server, so a message to itself shows the subscription is live.
    subscriber.publish(SUBJECT, "".into()).await?;
    messages.next().await;

    let publish = async move {
        for number in 0..load.count {
            publisher.publish(SUBJECT, load.body(number)).await?;
        }
        Ok(publisher.flush().await?)
    };
    let receive = async move {
        for number in 0..load.count {
            load.check(number, &messages.next().await.context("it ended")?.payload)?;
        }
        Ok(())
    };
    load.time(publish, receive).await
}
