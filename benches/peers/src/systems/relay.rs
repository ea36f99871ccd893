//! The upper bound: a process that copies bytes from one socket to others, and understands none of
//! them.

use std::sync::Arc;

use anyhow::{Context, Result};
use bytes::{Buf, Bytes, BytesMut};
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufWriter};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Mutex;
use tokio::task::JoinSet;

use super::{Publisher, System};
use crate::Programs;
use crate::load::Load;
use crate::server::Server;
use crate::tally::Tally;

const BUFFER_BYTES: usize = 256 << 10;

/// A connection's first byte says which it is.
const PUBLISHER: u8 = 0;
const SUBSCRIBER: u8 = 1;

type Subscribers = Arc<Mutex<Vec<TcpStream>>>;

pub struct Relay {
    size: usize,
    relays: Vec<Server>,
    subscribers: JoinSet<()>,
}

/// Runs a relay until the process is killed.
pub async fn relay(peer: Option<String>) -> Result<()> {
    let (listener, subscribers) = (TcpListener::bind("127.0.0.1:0").await?, Subscribers::default());
    if let Some(peer) = peer {
        tokio::spawn(copy(connect(&peer, SUBSCRIBER).await?, subscribers.clone()));
    }
    println!("listening on {}", listener.local_addr()?);
    loop {
        let (mut stream, _) = listener.accept().await?;
        stream.set_nodelay(true)?;
        match stream.read_u8().await? {
            SUBSCRIBER => subscribers.lock().await.push(stream),
            _ => drop(tokio::spawn(copy(stream, subscribers.clone()))),
        }
    }
}

async fn copy(mut from: TcpStream, subscribers: Subscribers) -> Result<()> {
    let mut buffer = vec![0; BUFFER_BYTES];
    while let read @ 1.. = from.read(&mut buffer).await? {
        for subscriber in subscribers.lock().await.iter_mut() {
            subscriber.write_all(&buffer[..read]).await?;
        }
    }
    Ok(())
}

async fn connect(address: &str, role: u8) -> Result<TcpStream> {
    let mut stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    stream.write_u8(role).await?;
    Ok(stream)
}

impl System for Relay {
    type Publisher = BufWriter<TcpStream>;

    async fn start(_: &Programs, load: Load) -> Result<Self> {
        let relays = Server::copies_of_this("relay", load).await?;
        Ok(Self { size: load.size, relays, subscribers: JoinSet::new() })
    }

    async fn subscribe(&mut self, mut tallies: Vec<Tally>) -> Result<()> {
        let mut tally =
            tallies.pop().filter(|_| tallies.is_empty()).context("a relay has no keys")?;
        let mut stream = connect(&self.relays[self.relays.len() - 1].address, SUBSCRIBER).await?;
        let (size, mut unread) = (self.size, BytesMut::with_capacity(BUFFER_BYTES));
        self.subscribers.spawn(async move {
            while let Ok(1..) = stream.read_buf(&mut unread).await {
                unread.chunks_exact(size).for_each(|body| tally.note(body));
                unread.advance(unread.len() / size * size);
                unread.reserve(BUFFER_BYTES / 2);
            }
        });
        Ok(())
    }

    async fn publisher(&mut self, _: bool) -> Result<Self::Publisher> {
        let stream = connect(&self.relays[0].address, PUBLISHER).await?;
        Ok(BufWriter::with_capacity(BUFFER_BYTES, stream))
    }
}

impl Publisher for BufWriter<TcpStream> {
    async fn publish(&mut self, _: u64, body: Bytes) -> Result<()> {
        Ok(self.write_all(&body).await?)
    }

    async fn push(&mut self) -> Result<()> {
        Ok(self.flush().await?)
    }
}
