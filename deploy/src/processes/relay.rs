//! A link as a TCP relay, which can delay, slow, cut and silence it without root privileges.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use eddy_protocol::frame::Request;
use eddy_protocol::{Codec, Frame, transport};
use tokio::io::AsyncWriteExt;
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{mpsc, watch};
use tokio::task::spawn_local;
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::codec::Decoder;

use super::LinkChange;
use crate::shaper::Shaper;
use crate::topology::Capacity;

const READ_BYTES: usize = 64 << 10;

/// A read counts as at least one packet toward a link's loss, so it may be as large as one.
const LEAST_READ_BYTES: usize = 1448;

/// Reads that may be on their way at once. Brokers' credit keeps the bytes in them far fewer.
const MOST_READS: usize = 16_384;

/// A link with a rate reads what it carries in this time at once, so that bytes arrive steadily.
const READ_TIME: Duration = Duration::from_millis(4);

/// It reads this far ahead, which makes up for late timers. The rest waits in the sockets.
const READ_AHEAD: Duration = Duration::from_millis(20);

/// The pause after a failed accept. The usual cause is having no file descriptors left.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Says where the dialled broker is, unless it is down.
type Target = Box<dyn Fn() -> Option<String>>;

/// Is called with each frame about a request, after a flag that is true if the dialling broker sent
/// it.
pub(crate) type Tap = Box<dyn Fn(bool, &Request)>;

#[derive(Clone, Copy, Default)]
struct Condition {
    delay: Duration,
    capacity: Capacity,
    is_down: bool,
    is_silent: bool,
    /// How often it has gone down, so that a connection misses no cut however short.
    cuts: u64,
}

pub(super) struct Relay {
    address: SocketAddr,
    condition: watch::Sender<Condition>,
}

struct Link {
    target: Target,
    condition: watch::Receiver<Condition>,
    tap: Option<Tap>,
}

impl Relay {
    pub fn open(target: Target, tap: Option<Tap>) -> io::Result<Self> {
        let listener = std::net::TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        listener.set_nonblocking(true)?;
        let (address, (sender, condition)) =
            (listener.local_addr()?, watch::channel(Condition::default()));
        spawn_local(
            Rc::new(Link { target, condition, tap }).accept(TcpListener::from_std(listener)?),
        );
        Ok(Self { address, condition: sender })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn apply(&self, change: LinkChange) {
        self.condition.send_modify(|link| match change {
            LinkChange::Down => (link.is_down, link.cuts) = (true, link.cuts + 1),
            LinkChange::Silent => link.is_silent = true,
            LinkChange::Up => (link.is_down, link.is_silent) = (false, false),
            LinkChange::Delay(delay) => link.delay = delay,
            LinkChange::Rate(rate) => link.capacity.bits_per_second = rate,
            LinkChange::Loss(loss) => link.capacity.loss = loss,
        });
    }
}

impl Link {
    async fn accept(self: Rc<Self>, listener: TcpListener) {
        loop {
            match listener.accept().await {
                Ok(_) if self.condition.borrow().is_down => {}
                Ok((caller, _)) => _ = spawn_local(self.clone().join(caller)),
                Err(_) => sleep(ACCEPT_PAUSE).await,
            }
        }
    }

    async fn join(self: Rc<Self>, mut caller: TcpStream) -> io::Result<()> {
        let mut condition = self.condition.clone();
        let cuts = condition.borrow().cuts;
        caller.set_nodelay(true)?;
        let address = (self.target)().ok_or(io::ErrorKind::ConnectionRefused)?;
        let mut callee = transport::dial(&address).await?;
        let ((from_caller, to_caller), (from_callee, to_callee)) = (caller.split(), callee.split());
        let both_ways = async {
            tokio::join!(
                self.carry(from_caller, to_callee, true),
                self.carry(from_callee, to_caller, false),
            )
        };
        tokio::select! {
            _ = both_ways => {}
            _ = condition.wait_for(|now| now.is_down || now.cuts != cuts) => {}
        }
        Ok(())
    }

    /// Forwards one direction until it closes. The close is delayed like the bytes.
    async fn carry(&self, from: ReadHalf<'_>, mut to: WriteHalf<'_>, is_from_caller: bool) {
        let (sender, mut on_the_way) = mpsc::channel::<(Option<Instant>, Bytes)>(MOST_READS);
        let read = async move {
            let (mut buffer, mut undecoded) = (vec![0; READ_BYTES], BytesMut::new());
            let (mut shaper, began) = (Shaper::default(), Instant::now());
            loop {
                let _ = from.readable().await;
                let Condition { delay, capacity, .. } = *self.condition.borrow();
                let rate = Shaper::bytes_per_second(capacity, delay);
                let most =
                    rate.map_or(READ_BYTES, |rate| (rate * READ_TIME.as_secs_f64()) as usize);
                let count =
                    match from.try_read(&mut buffer[..most.clamp(LEAST_READ_BYTES, READ_BYTES)]) {
                        Err(error) if error.kind() == io::ErrorKind::WouldBlock => continue,
                        count => count.unwrap_or(0),
                    };
                let (bytes, now) = (Bytes::copy_from_slice(&buffer[..count]), began.elapsed());
                self.tap(&bytes, &mut undecoded, is_from_caller);
                // A timer waits for the next millisecond, so it is set half of one early.
                let due = (shaper.send(count, now, capacity, delay) + delay)
                    .checked_sub(Duration::from_micros(500));
                let due = due.filter(|due| *due > now).map(|due| began + due);
                if sender.send((due, bytes)).await.is_err() || count == 0 {
                    return;
                }
                if shaper.busy_until() > now + READ_AHEAD {
                    sleep_until(began + shaper.busy_until() - READ_AHEAD).await;
                }
                tokio::task::consume_budget().await;
            }
        };
        let mut condition = self.condition.clone();
        let write = async move {
            while let Some((due, bytes)) = on_the_way.recv().await {
                if let Some(due) = due {
                    sleep_until(due).await;
                }
                let is_over = condition.wait_for(|now| !now.is_silent).await.is_err();
                if is_over || to.write_all(&bytes).await.is_err() {
                    break;
                }
            }
            let _ = to.shutdown().await;
        };
        tokio::join!(read, write);
    }

    fn tap(&self, bytes: &[u8], undecoded: &mut BytesMut, is_from_caller: bool) {
        let Some(tap) = &self.tap else { return };
        undecoded.extend_from_slice(bytes);
        let mut codec = Codec::WIDEST;
        while let Ok(Some(frame)) = codec.decode(undecoded) {
            if let Frame::Request(request) = frame {
                tap(is_from_caller, &request);
            }
        }
    }
}
