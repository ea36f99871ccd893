//! Opening a port, and taking connections from it.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use socket2::SockRef;
use tokio::net::{TcpListener, TcpSocket, TcpStream, lookup_host};
use tracing::warn;

use super::StartError;
use crate::Settings;

/// Connections that the system holds until they are accepted: room for a crowd that reconnects.
const BACKLOG: u32 = 4096;

/// The pause after a failed accept. The usual cause is having no file descriptors left.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// An open port.
#[derive(Debug)]
pub struct Listener {
    socket: TcpListener,
    address: SocketAddr,
}

impl Listener {
    /// Listens on `HOST:PORT`, unless that would open a broker with these settings to all comers.
    pub async fn bind(address: &str, settings: &Settings) -> Result<Self, StartError> {
        let failed = |cause| StartError::Listen { address: address.into(), cause };
        let mut last_error = io::Error::new(io::ErrorKind::NotFound, "the name has no address");
        for found in lookup_host(address).await.map_err(failed)? {
            if !found.ip().to_canonical().is_loopback() {
                check_exposure(address, settings)?;
            }
            match open(found) {
                Ok(listener) => return Ok(listener),
                Err(error) => last_error = error,
            }
        }
        Err(failed(last_error))
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The next connection, and where it comes from.
    pub async fn accept(&self) -> (TcpStream, SocketAddr) {
        loop {
            match self.socket.accept().await {
                // A port for both families reports an IPv4 caller in IPv6 form.
                Ok((stream, from)) if from.ip().to_canonical().is_ipv4() => {
                    return (stream, SocketAddr::new(from.ip().to_canonical(), from.port()));
                }
                Ok(accepted) => return accepted,
                Err(error) => warn!("cannot accept a connection: {error}"),
            }
            tokio::time::sleep(ACCEPT_PAUSE).await;
        }
    }
}

fn check_exposure(address: &str, settings: &Settings) -> Result<(), StartError> {
    let lacks = match (settings.tls.is_on(), settings.users.is_some()) {
        (true, true) => return Ok(()),
        (true, false) => "users",
        (false, true) => "TLS",
        (false, false) => "TLS and users",
    };
    if !settings.insecure {
        return Err(StartError::Exposed { address: address.into(), lacks });
    }
    warn!("{address} is open to other machines without {lacks}");
    Ok(())
}

fn open(address: SocketAddr) -> io::Result<Listener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() };
    // `[::]` means every address of both families, whatever the system's default. A system that
    // has no IPv6, or cannot mix the two, serves the one that it can.
    if address.ip() == Ipv6Addr::UNSPECIFIED {
        match &socket {
            Ok(socket) => _ = SockRef::from(socket).set_only_v6(false),
            Err(_) => return open((Ipv4Addr::UNSPECIFIED, address.port()).into()),
        }
    }
    let socket = socket?;
    // So that a restart need not wait for the last run's connections to time out. On Windows the
    // same option would let two brokers share the port.
    socket.set_reuseaddr(cfg!(unix))?;
    // HTTP has no heartbeat, so only this ends an idle upload whose sender has vanished.
    socket.set_keepalive(true)?;
    socket.bind(address)?;
    let socket = socket.listen(BACKLOG)?;
    Ok(Listener { address: socket.local_addr()?, socket })
}
