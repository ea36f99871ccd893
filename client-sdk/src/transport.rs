//! How a client's connections are opened: in the clear, with TLS, or within the process.

use std::fmt;
use std::sync::Arc;

use eddy_protocol::frame::{Close, CloseCode};
use eddy_protocol::transport::{self, Connector, Stream};

#[derive(Clone, Default)]
pub(crate) struct Transport {
    pub tls: Option<Connector>,
    pub local: Option<Arc<dyn Fn() -> Stream + Send + Sync>>,
    /// Whether the hello will hold an access token.
    pub sends_token: bool,
    /// Whether the app has allowed the token to cross the network unencrypted.
    pub is_trusted: bool,
}

impl Transport {
    pub async fn open(&self, address: &str) -> Result<Stream, Close> {
        if let Some(open) = &self.local {
            return Ok(open());
        }
        let failed = |error| transport::explain(&error);
        let stream = transport::dial(address).await.map_err(failed)?;
        if let Some(tls) = &self.tls {
            return Box::pin(tls.secure(address, stream)).await.map_err(failed);
        }
        let is_loopback = stream.peer_addr().map_err(failed)?.ip().to_canonical().is_loopback();
        if self.sends_token && !is_loopback && !self.is_trusted {
            let message = "an access token is not sent to another machine without TLS";
            return Err(Close::new(CloseCode::NeedsTls, message));
        }
        Ok(Box::new(stream))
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
