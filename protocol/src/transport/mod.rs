//! The byte streams under a [`Wire`](crate::Wire): TCP, and TLS 1.3 over it.

mod authority;
mod failure;
mod pem;

use std::io;
use std::path::Path;
use std::sync::Arc;

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::client::Resumption;
use tokio_rustls::rustls::crypto::CryptoProvider;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use tokio_rustls::rustls::{self, ClientConfig};

pub use self::authority::Authority;
#[doc(hidden)]
pub use self::failure::describe;
pub use self::failure::explain;
pub use self::pem::certificates;
#[doc(hidden)]
pub use self::pem::{private_key, revocation_lists};
#[doc(hidden)]
pub use crate::dial::Dialler;

/// Any kind of connection.
pub type Stream = Box<dyn Duplex>;

/// What a [`Stream`] can do.
pub trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin> Duplex for S {}

/// Why a certificate or a key cannot be used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct TlsError(pub String);

impl TlsError {
    /// Names the file that is at fault.
    pub fn in_file(path: &Path, cause: impl std::fmt::Display) -> Self {
        Self(format!("{}: {cause}", path.display()))
    }
}

/// The cryptography provider: that of the feature `ring`, or else of `aws-lc-rs`. It is passed explicitly
/// everywhere, since an app may have installed another as the process's default.
///
/// # Panics
///
/// With neither feature it is rustls's default, and this panics as rustls does if there is none.
#[cfg_attr(
    feature = "ring",
    allow(
        deprecated,
        reason = "ring has no post-quantum key exchange, which an app that asks for it accepts"
    )
)]
pub fn provider() -> Arc<CryptoProvider> {
    cfg_select! {
        feature = "ring" => Arc::new(rustls::crypto::ring::default_provider()),
        feature = "aws-lc-rs" => Arc::new(rustls::crypto::aws_lc_rs::default_provider()),
        _ => ClientConfig::builder().crypto_provider().clone(),
    }
}

/// Reads a file and parses it. An error names the file. This is plumbing between Eddy's own crates.
#[doc(hidden)]
pub fn read_file<T>(
    path: &Path,
    parse: impl FnOnce(&[u8]) -> Result<T, TlsError>,
) -> Result<T, TlsError> {
    let bytes = std::fs::read(path).map_err(|error| TlsError::in_file(path, error))?;
    parse(&bytes).map_err(|error| TlsError::in_file(path, error))
}

/// The client side of TLS.
#[derive(Clone, Debug)]
pub struct Connector(Arc<ClientConfig>);

impl Connector {
    /// For a client, which shows no certificate.
    pub fn new(authority: &Authority) -> Self {
        Self::of(Self::trusting(authority).with_no_client_auth())
    }

    /// For a broker, which shows its own.
    pub fn with_certificate(
        authority: &Authority,
        chain: Vec<CertificateDer<'static>>,
        key: PrivateKeyDer<'static>,
    ) -> Result<Self, rustls::Error> {
        Self::trusting(authority).with_client_auth_cert(chain, key).map(Self::of)
    }

    fn trusting(
        authority: &Authority,
    ) -> rustls::ConfigBuilder<ClientConfig, rustls::client::WantsClientCert> {
        let builder = ClientConfig::builder_with_provider(provider());
        let builder = builder.with_safe_default_protocol_versions().expect("it has TLS 1.3");
        builder.with_webpki_verifier(authority.server_verifier().expect("it was built on loading"))
    }

    fn of(mut config: ClientConfig) -> Self {
        config.resumption = Resumption::disabled();
        Self(Arc::new(config))
    }

    /// Shakes hands, and checks that the other end's certificate is for the host in `address`.
    pub async fn secure(&self, address: &str, stream: TcpStream) -> io::Result<Stream> {
        let host = address.rsplit_once(':').map_or(address, |(host, _)| host);
        let name = ServerName::try_from(host.trim_matches(['[', ']']).to_owned());
        let name = name.map_err(io::Error::other)?;
        Ok(Box::new(TlsConnector::from(self.0.clone()).connect(name, stream).await?))
    }
}

/// Opens a TCP connection. The name is resolved anew each time, and its addresses race.
pub async fn dial(address: &str) -> io::Result<TcpStream> {
    Dialler::default().dial(address, Dialler::LOOKUP_TIMEOUT, |_| {}).await
}
