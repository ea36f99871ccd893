//! The byte streams under a [`Wire`](crate::Wire): TCP, and TLS 1.3 over it.

use std::io;
use std::path::Path;
use std::sync::Arc;

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::client::Resumption;
use tokio_rustls::rustls::crypto::{CryptoProvider, aws_lc_rs};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use tokio_rustls::rustls::{self, CertificateError, ClientConfig, RootCertStore};

#[doc(hidden)]
pub use crate::dial::Dialler;
use crate::frame::{Close, CloseCode};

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

/// The cryptography provider. It is passed explicitly everywhere, since an app may have installed
/// another as the process's default.
pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(aws_lc_rs::default_provider())
}

/// The certificates in PEM text. There is at least one.
pub fn certificates(pem: &[u8]) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    let pem = pem.strip_prefix(b"\xef\xbb\xbf").unwrap_or(pem);
    let all = CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>().ok();
    all.filter(|all| !all.is_empty())
        .ok_or_else(|| TlsError("expected a certificate, in PEM form".into()))
}

/// The certificate authority that signs the certificates of an overlay's brokers.
///
/// ```no_run
/// let authority = eddy_protocol::transport::Authority::load("ca.pem")?;
/// # Ok::<(), eddy_protocol::transport::TlsError>(())
/// ```
#[derive(Clone, Debug)]
pub struct Authority(Arc<RootCertStore>);

impl Authority {
    /// Reads one certificate or more from a PEM file.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, TlsError> {
        let path = path.as_ref();
        let pem = std::fs::read(path).map_err(|error| TlsError::in_file(path, error))?;
        Self::from_pem(&pem).map_err(|error| TlsError::in_file(path, error))
    }

    /// Reads one certificate or more from PEM text.
    pub fn from_pem(pem: &[u8]) -> Result<Self, TlsError> {
        let mut roots = RootCertStore::empty();
        match roots.add_parsable_certificates(certificates(pem)?) {
            (0, _) => Err(TlsError("the certificate is damaged".into())),
            _ => Ok(Self(Arc::new(roots))),
        }
    }

    /// Its certificates, for checking those that callers show.
    pub fn roots(&self) -> Arc<RootCertStore> {
        self.0.clone()
    }
}

impl PartialEq for Authority {
    fn eq(&self, other: &Self) -> bool {
        self.0.roots == other.0.roots
    }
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
        builder.with_root_certificates(authority.roots())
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

/// The reason to give for a connection that has failed, or could not be made.
pub fn explain(error: &io::Error) -> Close {
    use CloseCode::{BadCertificate, Broken, Protocol};
    use rustls::AlertDescription as Alert;
    use rustls::Error::{AlertReceived, InvalidCertificate, InvalidMessage};
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        // Authorities that `eddy` makes all have one name, so only the signature tells them apart.
        Some(InvalidCertificate(
            CertificateError::UnknownIssuer | CertificateError::BadSignature,
        )) => Close::new(BadCertificate, "the other end's certificate is from another authority"),
        Some(InvalidCertificate(cause)) => {
            Close::new(BadCertificate, format!("the other end's certificate will not do: {cause}"))
        }
        Some(AlertReceived(
            Alert::UnknownCA
            | Alert::DecryptError
            | Alert::BadCertificate
            | Alert::CertificateExpired
            | Alert::CertificateUnknown
            | Alert::UnsupportedCertificate,
        )) => Close::new(BadCertificate, "the other end does not trust this end's certificate"),
        Some(InvalidMessage(_)) => Close::new(Protocol, "the other end does not speak TLS"),
        Some(other) => Close::new(Protocol, format!("TLS failed: {other}")),
        None if error.kind() == io::ErrorKind::UnexpectedEof => {
            Close::new(Broken, "the connection was closed")
        }
        None => Close::new(Broken, error),
    }
}
