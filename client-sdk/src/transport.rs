//! How a client's connections are opened: in the clear, with TLS, or within the process.

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use eddy_protocol::frame::{Close, CloseCode};
use eddy_protocol::transport::{self, Connector, Dialler, Stream};

#[derive(Clone, Default)]
pub(crate) struct Transport {
    pub dialler: Arc<Dialler>,
    pub lookup_timeout: Option<Duration>,
    pub tls: Option<Connector>,
    pub local: Option<Arc<dyn Fn() -> Stream + Send + Sync>>,
    /// Whether the hello will hold an access token.
    pub sends_token: bool,
    /// Whether the app has allowed the token to cross the network unencrypted.
    pub is_trusted: bool,
}

impl Transport {
    /// Returns the stream, and the address that took it. `allow` is as for [`Dialler::dial`].
    pub async fn open(
        &self,
        address: &str,
        allow: impl Fn(Duration),
    ) -> Result<(Stream, Option<SocketAddr>), Close> {
        if let Some(open) = &self.local {
            return Ok((open(), None));
        }
        let failed = |error| transport::explain(&error);
        let lookup_timeout = self.lookup_timeout.unwrap_or(Dialler::LOOKUP_TIMEOUT);
        let stream = self.dialler.dial(address, lookup_timeout, allow).await.map_err(failed)?;
        let remote = stream.peer_addr().map_err(failed)?;
        if let Some(tls) = &self.tls {
            return Ok((
                Box::pin(tls.secure(address, stream)).await.map_err(failed)?,
                Some(remote),
            ));
        }
        if self.sends_token && !remote.ip().to_canonical().is_loopback() && !self.is_trusted {
            let message = "an access token is not sent to another machine without TLS";
            return Err(Close::new(CloseCode::NeedsTls, message));
        }
        Ok((Box::new(stream), Some(remote)))
    }
}

impl fmt::Debug for Transport {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("Transport")
            .field("tls", &self.tls.is_some())
            .finish_non_exhaustive()
    }
}
