//! The load generator, which is the same for every broker: MQTT 3.1.1 as bytes, on one thread.

use std::cell::Cell;
use std::io;
use std::rc::Rc;
use std::time::{Duration, Instant};

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::Notify;
use tokio::task::JoinSet;

const TOPIC: &str = "bench/data";
const PAYLOAD_BYTES: usize = 128;

/// How many messages of QoS 1 or 2 a publisher has unacknowledged.
const IN_FLIGHT: u64 = 100;

/// Publishers stay within this many deliveries of the subscribers, so that no broker has to drop any.
const WINDOW: u64 = 64_000;

const WARM_UP: Duration = Duration::from_millis(500);
const MEASURED: Duration = Duration::from_secs(2);

pub struct Client {
    socket: TcpStream,
    input: BytesMut,
    output: Vec<u8>,
}

fn put_packet(output: &mut Vec<u8>, kind: u8, parts: &[&[u8]]) {
    let length: usize = parts.iter().map(|part| part.len()).sum();
    match length {
        ..128 => output.extend([kind, length as u8]),
        _ => output.extend([kind, length as u8 | 0x80, (length >> 7) as u8]),
    }
    parts.iter().for_each(|part| output.extend_from_slice(part));
}

fn text(text: &str) -> Vec<u8> {
    [&(text.len() as u16).to_be_bytes(), text.as_bytes()].concat()
}

impl Client {
    pub async fn connect(
        address: &str,
        id: &str,
        is_persistent: bool,
        subscription: Option<(&str, u8)>,
    ) -> io::Result<Self> {
        let mut client = Self {
            socket: TcpStream::connect(address).await?,
            input: BytesMut::new(),
            output: Vec::new(),
        };
        client.socket.set_nodelay(true)?;
        put_packet(
            &mut client.output,
            0x10,
            &[&text("MQTT"), &[4, if is_persistent { 0 } else { 2 }, 0, 0], &text(id)],
        );
        if let Some((topic, qos)) = subscription {
            put_packet(&mut client.output, 0x82, &[&[0, 1], &text(topic), &[qos]]);
        }
        let mut answers = 0;
        while answers <= subscription.iter().len() {
            client.flush().await?;
            client.read(64).await?;
            client.each_packet(|_, body, _| {
                assert!(body[body.len() - 1] <= 2, "the broker has refused {id}");
                answers += 1;
            });
        }
        Ok(client)
    }

    async fn flush(&mut self) -> io::Result<()> {
        self.socket.write_all(&self.output).await.map(|()| self.output.clear())
    }

    async fn read(&mut self, room: usize) -> io::Result<()> {
        self.input.reserve(room);
        (self.socket.read_buf(&mut self.input).await? > 0)
            .then_some(())
            .ok_or(io::ErrorKind::UnexpectedEof.into())
    }

    fn each_packet(&mut self, mut handle: impl FnMut(u8, &[u8], &mut Vec<u8>)) {
        loop {
            let (kind, header, length) = match self.input[..] {
                [kind, length @ ..128, ..] => (kind, 2, usize::from(length)),
                [kind, low, high, ..] => {
                    (kind, 3, usize::from(low & 0x7f) | usize::from(high) << 7)
                }
                _ => return,
            };
            let Some(body) = self.input.get(header..header + length) else { return };
            handle(kind, body, &mut self.output);
            self.input.advance(header + length);
        }
    }
}

/// How many deliveries one publisher's messages have had.
#[derive(Default)]
struct Progress {
    delivered: Cell<u64>,
    changed: Notify,
}

#[derive(Clone, Copy)]
pub struct Case {
    pub publishers: usize,
    pub subscribers: usize,
    pub qos: u8,
}

/// Deliveries a second. It panics if any is out of its publisher's order, or missing.
pub async fn measure(address: &str, case: Case) -> io::Result<f64> {
    let progress = Rc::<[Progress]>::from_iter((0..case.publishers).map(|_| Progress::default()));
    let (mut tasks, mut publishers) = (JoinSet::new(), Vec::new());
    for number in 0..case.subscribers {
        let client =
            Client::connect(address, &format!("s{number}"), false, Some((TOPIC, case.qos))).await?;
        tasks.spawn_local(subscribe(client, case, progress.clone()));
    }
    for number in 0..case.publishers {
        publishers.push(Client::connect(address, &format!("p{number}"), false, None).await?);
    }
    publishers.into_iter().enumerate().for_each(|(number, client)| {
        _ = tasks.spawn_local(publish(client, number, case, progress.clone()))
    });
    let total = || progress.iter().map(|one| one.delivered.get()).sum::<u64>();
    let rate = async {
        tokio::time::sleep(WARM_UP).await;
        let (before, began) = (total(), Instant::now());
        tokio::time::sleep(MEASURED).await;
        (total() - before) as f64 / began.elapsed().as_secs_f64()
    };
    tokio::select! {
        rate = rate => Ok(rate),
        Some(ended) = tasks.join_next() => Err(ended?.err().unwrap_or(io::ErrorKind::Other.into())),
    }
}

async fn publish(
    mut client: Client,
    number: usize,
    Case { publishers, subscribers, qos }: Case,
    all: Rc<[Progress]>,
) -> io::Result<()> {
    let (progress, topic, mut payload) = (&all[number], text(TOPIC), [0; PAYLOAD_BYTES]);
    let (window, mut sent, mut completed) = (WINDOW / (publishers * subscribers) as u64, 0, 0);
    payload[..8].copy_from_slice(&(number as u64).to_le_bytes());
    loop {
        let most = (progress.delivered.get() / subscribers as u64 + window).min(if qos > 0 {
            completed + IN_FLIGHT
        } else {
            sent + 512
        });
        while sent < most {
            payload[8..16].copy_from_slice(&sent.to_le_bytes());
            let packet_id = ((sent % 65_535) as u16 + 1).to_be_bytes();
            put_packet(
                &mut client.output,
                0x30 | qos << 1,
                &[&topic, &packet_id[..if qos > 0 { 2 } else { 0 }], &payload],
            );
            sent += 1;
        }
        if !client.output.is_empty() {
            client.flush().await?;
            tokio::task::yield_now().await;
            continue;
        }
        tokio::select! {
            read = client.read(2048) => read?,
            () = progress.changed.notified() => {}
        }
        client.each_packet(|kind, body, output| match kind {
            0x50 => put_packet(output, 0x62, &[body]),
            _ => completed += 1,
        });
    }
}

async fn subscribe(mut client: Client, case: Case, all: Rc<[Progress]>) -> io::Result<()> {
    let mut next = vec![0; case.publishers];
    loop {
        client.read((256 << 10) / case.subscribers.min(16)).await?;
        let mut last = None;
        client.each_packet(|kind, body, output| {
            if kind == 0x62 {
                return put_packet(output, 0x70, &[body]);
            }
            let (head, payload) = body.split_at(body.len() - PAYLOAD_BYTES);
            let field = |at: usize| {
                u64::from_le_bytes(payload[at..at + 8].try_into().expect("it has eight bytes"))
            };
            let publisher = field(0) as usize;
            assert_eq!(field(8), next[publisher], "a message is missing, or out of order");
            next[publisher] += 1;
            all[publisher].delivered.update(|count| count + 1);
            if last.replace(publisher) != Some(publisher) {
                all[publisher].changed.notify_one();
            }
            if case.qos > 0 {
                put_packet(output, 0x30 + 0x10 * case.qos, &[&head[head.len() - 2..]]);
            }
        });
        client.flush().await?;
    }
}
