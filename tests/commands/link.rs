//! A link between two brokers, as a TCP relay that can be cut, delayed and slowed.

use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

/// How a link carries each direction. The default adds no delay and has no limit.
#[derive(Clone, Copy, Default)]
pub struct Speed {
    pub delay: Duration,
    pub bytes_per_second: Option<u32>,
}

impl Speed {
    pub const fn delayed(millis: u64) -> Self {
        Self { delay: Duration::from_millis(millis), bytes_per_second: None }
    }
}

pub struct Link {
    /// What the dialling broker is given as its peer.
    pub address: String,
    is_up: watch::Sender<bool>,
    _task: JoinSet<()>,
}

impl Link {
    pub async fn to(target: &str) -> Self {
        Self::with_speed(target, Speed::default()).await
    }

    pub async fn with_speed(target: &str, speed: Speed) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let (is_up, mut task) = (watch::Sender::new(true), JoinSet::new());
        task.spawn(relay(listener, target.into(), speed, is_up.subscribe()));
        Self { address, is_up, _task: task }
    }

    /// Breaks its connections. New ones wait until it is healed.
    pub fn cut(&self) {
        self.is_up.send_replace(false);
    }

    pub fn heal(&self) {
        self.is_up.send_replace(true);
    }
}

async fn relay(listener: TcpListener, target: String, speed: Speed, mut up: watch::Receiver<bool>) {
    while up.wait_for(|&is_up| is_up).await.is_ok() {
        let mut connections = JoinSet::new();
        loop {
            let caller = tokio::select! {
                biased;
                _ = up.changed() => break,
                accepted = listener.accept() => accepted.unwrap().0,
            };
            let Ok(callee) = TcpStream::connect(&target).await else { continue };
            [&caller, &callee].iter().for_each(|stream| stream.set_nodelay(true).unwrap());
            let ((from_caller, to_caller), (from_callee, to_callee)) =
                (caller.into_split(), callee.into_split());
            connections.spawn(carry(from_caller, to_callee, speed));
            connections.spawn(carry(from_callee, to_caller, speed));
        }
    }
}

async fn carry(mut from: OwnedReadHalf, mut to: OwnedWriteHalf, speed: Speed) {
    let (sender, mut on_the_way) = mpsc::unbounded_channel();
    let read = async move {
        // Each read arrives at once, so on a thin link it is small.
        let most = speed.bytes_per_second.map_or(usize::MAX, |rate| rate as usize / 250);
        let (mut buffer, mut sent) = (vec![0; most.clamp(256, 64 << 10)], Instant::now());
        while let Ok(count @ 1..) = from.read(&mut buffer).await {
            let seconds = speed.bytes_per_second.map_or(0.0, |rate| count as f64 / f64::from(rate));
            sent = sent.max(Instant::now()) + Duration::from_secs_f64(seconds);
            let _ = sender.send((sent + speed.delay, buffer[..count].to_vec()));
        }
    };
    let write = async move {
        while let Some((due, bytes)) = on_the_way.recv().await {
            if due > Instant::now() {
                sleep_until(due).await;
            }
            if to.write_all(&bytes).await.is_err() {
                return;
            }
        }
    };
    tokio::join!(read, write);
}
