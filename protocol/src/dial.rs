//! Connecting to a name that may have several addresses, some of them silent (RFC 8305).

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::net::{TcpStream, lookup_host};
use tokio::time::{Instant, sleep_until, timeout};

/// Each address gets this long before the next is tried beside it, as the RFC recommends.
const ATTEMPT_DELAY: Duration = Duration::from_millis(250);
/// Once every address has an attempt that is unanswered, they are tried anew at this pace, since the system's
/// own repeats come seconds apart. So a link that comes up is found at once. A repeat is soon dropped, while
/// the first attempt stays open, for a link with a long round trip.
const REPEAT_DELAY: Duration = Duration::from_millis(400);
const REPEAT_LASTS: Duration = Duration::from_millis(800);

const MOST_UNANSWERED: usize = 256;

/// Opens connections, and remembers the addresses that took one and then said nothing. This is plumbing
/// between Eddy's own crates.
#[doc(hidden)]
#[derive(Debug, Default)]
pub struct Dialler {
    /// The latest last.
    unanswered: Mutex<VecDeque<SocketAddr>>,
}

impl Dialler {
    /// How long a lookup may take, unless a setting says otherwise. A resolver whose first name server is
    /// down takes 5 s or 10 s to ask the next.
    pub const LOOKUP_TIMEOUT: Duration = Duration::from_secs(30);

    /// Looks `HOST:PORT` up, and connects to whichever of its addresses answers first.
    ///
    /// The caller times the connection out. `allow` tells it to count anew, with so much more time: before
    /// the lookup, and again before the attempts.
    pub async fn dial(
        &self,
        address: &str,
        lookup_timeout: Duration,
        allow: impl Fn(Duration),
    ) -> io::Result<TcpStream> {
        let lookup = async { Ok(lookup_host(address).await?.collect()) };
        self.dial_with(lookup, lookup_timeout, allow, TcpStream::connect).await.and_then(
            |(stream, _)| {
                stream.set_nodelay(true)?;
                Ok(stream)
            },
        )
    }

    /// The other end of a connection to this address has spoken.
    pub fn note_answer(&self, address: SocketAddr) {
        self.with_unanswered(|all| all.retain(|other| *other != address));
    }

    fn with_unanswered<T>(&self, call: impl FnOnce(&mut VecDeque<SocketAddr>) -> T) -> T {
        call(&mut self.unanswered.lock().unwrap_or_else(PoisonError::into_inner))
    }

    async fn dial_with<S, F: Future<Output = io::Result<S>>>(
        &self,
        lookup: impl Future<Output = io::Result<Vec<SocketAddr>>>,
        lookup_timeout: Duration,
        allow: impl Fn(Duration),
        connect: impl Fn(SocketAddr) -> F,
    ) -> io::Result<(S, SocketAddr)> {
        allow(lookup_timeout);
        let timed_out = |_| {
            io::Error::new(
                io::ErrorKind::TimedOut,
                format!("the name was not looked up in {lookup_timeout:?}"),
            )
        };
        let mut addresses = interleave(timeout(lookup_timeout, lookup).await.map_err(timed_out)??);
        self.with_unanswered(|all| {
            addresses.sort_by_key(|own| all.iter().position(|other| other == own))
        });
        allow(ATTEMPT_DELAY * addresses.len().saturating_sub(1) as u32);
        let (stream, address) = race(addresses, connect).await?;
        self.note_answer(address);
        self.with_unanswered(|all| {
            all.drain(..(all.len() + 1).saturating_sub(MOST_UNANSWERED));
            all.push_back(address);
        });
        Ok((stream, address))
    }
}

/// Has IPv6 and IPv4 take turns, so that a family with no route delays the other only once.
fn interleave(addresses: Vec<SocketAddr>) -> Vec<SocketAddr> {
    let (first, mut counts) = (addresses.first().map(SocketAddr::is_ipv4), [0; 2]);
    let mut numbered = Vec::from_iter(addresses.into_iter().map(|address| {
        let family = usize::from(Some(address.is_ipv4()) != first);
        counts[family] += 1;
        (counts[family], family, address)
    }));
    numbered.sort();
    numbered.into_iter().map(|(.., address)| address).collect()
}

async fn race<S, F: Future<Output = io::Result<S>>>(
    addresses: Vec<SocketAddr>,
    connect: impl Fn(SocketAddr) -> F,
) -> io::Result<(S, SocketAddr)> {
    let (mut waiting, mut attempts) = (addresses.into_iter(), FuturesUnordered::new());
    let (mut silent, mut repeats) = (VecDeque::new(), FuturesUnordered::new());
    let mut error = io::Error::new(io::ErrorKind::NotFound, "the name has no address");
    let attempt = |address| {
        let attempt = connect(address);
        async move { (attempt.await, address) }
    };
    let (mut next, mut due) = (waiting.next(), Instant::now());
    loop {
        if let Some(address) = next.take() {
            silent.push_back(address);
            attempts.push(attempt(address));
            due = Instant::now() + if waiting.len() > 0 { ATTEMPT_DELAY } else { REPEAT_DELAY };
        }
        tokio::select! {
            biased;
            outcome = attempts.next() => match outcome {
                Some((Ok(stream), address)) => return Ok((stream, address)),
                Some((Err(failure), address)) => {
                    silent.retain(|other| *other != address);
                    (error, next) = (failure, waiting.next());
                }
                None => return Err(error),
            },
            Some(outcome) = repeats.next() => if let Ok((Ok(stream), address)) = outcome {
                return Ok((stream, address));
            },
            () = sleep_until(due) => {
                (next, due) = (waiting.next(), Instant::now() + REPEAT_DELAY);
                if next.is_none() && let Some(address) = silent.pop_front() {
                    silent.push_back(address);
                    repeats.push(timeout(REPEAT_LASTS, attempt(address)));
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;

    use tokio::time::sleep;

    use super::*;

    /// Port 1 is silent, port 2 refuses, and any other takes the connection. Returns the port that did,
    /// the milliseconds that it took, and the extra time that was asked for.
    async fn dial(
        dialler: &Dialler,
        lookup_seconds: u64,
        ports: &[u16],
    ) -> io::Result<(u16, u128, Vec<u128>)> {
        let lookup = async {
            sleep(Duration::from_secs(lookup_seconds)).await;
            Ok(ports.iter().map(|&port| SocketAddr::from(([127, 0, 0, 1], port))).collect())
        };
        let connect = |address: SocketAddr| async move {
            match address.port() {
                1 => std::future::pending().await,
                2 => Err(io::ErrorKind::ConnectionRefused.into()),
                _ => Ok(()),
            }
        };
        let (began, allowed) = (Instant::now(), RefCell::new(Vec::new()));
        let allow = |extra: Duration| allowed.borrow_mut().push(extra.as_millis());
        let ((), address) =
            dialler.dial_with(lookup, Dialler::LOOKUP_TIMEOUT, allow, connect).await?;
        Ok((address.port(), began.elapsed().as_millis(), allowed.take()))
    }

    #[tokio::test(start_paused = true)]
    async fn a_silent_address_delays_the_next_briefly_and_one_that_refuses_not_at_all() {
        assert_eq!(
            dial(&Dialler::default(), 0, &[1, 2, 3]).await.unwrap(),
            (3, 250, vec![30_000, 500])
        );
        let refused = dial(&Dialler::default(), 0, &[2, 2]).await.unwrap_err();
        assert_eq!(refused.kind(), io::ErrorKind::ConnectionRefused);
    }

    #[tokio::test(start_paused = true)]
    async fn an_address_that_is_silent_at_first_is_reached_soon_after_it_can_be() {
        let began = Instant::now();
        let connect = |_| async {
            if began.elapsed() < Duration::from_millis(2900) {
                std::future::pending::<()>().await;
            }
            Ok(())
        };
        race(vec![([127, 0, 0, 1], 1).into()], connect).await.unwrap();
        assert_eq!(began.elapsed(), Duration::from_millis(3200));
    }

    #[tokio::test(start_paused = true)]
    async fn a_slow_lookup_has_a_time_limit_of_its_own() {
        assert_eq!(
            dial(&Dialler::default(), 12, &[3]).await.unwrap(),
            (3, 12_000, vec![30_000, 0])
        );
        let error = dial(&Dialler::default(), 31, &[3]).await.unwrap_err();
        assert_eq!(error.to_string(), "the name was not looked up in 30s");
    }

    #[tokio::test(start_paused = true)]
    async fn an_address_that_takes_a_connection_and_says_nothing_is_tried_last() {
        let dialler = Dialler::default();
        for expected in [3, 4, 3, 4] {
            assert_eq!(dial(&dialler, 0, &[3, 4]).await.unwrap().0, expected);
        }
        dialler.note_answer(([127, 0, 0, 1], 4).into());
        assert_eq!(dial(&dialler, 0, &[3, 4]).await.unwrap().0, 4);
    }

    #[test]
    fn the_families_take_turns() {
        let parse = |texts: [&str; 4]| texts.map(|text| text.parse().unwrap()).to_vec();
        let found = parse(["[::1]:1", "[::1]:2", "[::1]:3", "127.0.0.1:4"]);
        assert_eq!(interleave(found), parse(["[::1]:1", "127.0.0.1:4", "[::1]:2", "[::1]:3"]));
    }
}
