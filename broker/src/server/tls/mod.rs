//! A broker's certificate, and the answering end of TLS.

mod expiry;

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use eddy_protocol::frame::{Close, CloseCode};
use eddy_protocol::transport::{self, Authority, Connector, Stream, TlsError};
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::server::danger::ClientCertVerifier;
use tokio_rustls::rustls::{self, RootCertStore, ServerConfig};
use tracing::warn;

use crate::settings::TlsSettings;

pub(super) struct Tls {
    pub authority: Authority,
    pub connector: Connector,
    /// Asks for a certificate, which peers have and clients have not.
    pub native: TlsAcceptor,
    /// Does not, or browsers would ask their users for one.
    pub http: TlsAcceptor,
    /// The earliest end of validity in the chain of `tls.cert`.
    pub expires: SystemTime,
    /// The end of validity of the authority in `tls.ca` that signs it, or failing that the earliest there.
    pub authority_expires: SystemTime,
}

/// A connection that has been answered.
pub struct Answered {
    /// The way to the caller.
    pub stream: Stream,
    /// Whether the caller showed a certificate from the overlay's authority.
    pub is_certified: bool,
}

/// A caller that cannot be served.
pub struct Unanswered {
    /// Why.
    pub reason: Close,
    /// The way to tell it so, if it speaks in plain text.
    pub plain: Option<Stream>,
}

impl Tls {
    pub fn load(settings: &TlsSettings) -> Result<Option<Self>, TlsError> {
        let TlsSettings { cert: Some(cert), key: Some(key_file), ca: Some(ca) } = settings else {
            return Ok(None);
        };
        let read =
            |path: &Path| std::fs::read(path).map_err(|error| TlsError::in_file(path, error));
        let authority = Authority::load(ca)?;
        let chain = transport::certificates(&read(cert)?);
        let chain = chain.map_err(|error| TlsError::in_file(cert, error))?;
        // The parser's own error may quote a line of the key.
        let key = PrivateKeyDer::from_pem_slice(&read(key_file)?).map_err(|_| {
            TlsError::in_file(key_file, "expected a private key in PEM form, with no password")
        })?;
        let unfit = |error| match error {
            rustls::Error::InconsistentKeys(_) => TlsError::in_file(
                key_file,
                format_args!("this is not the key of {}", cert.display()),
            ),
            other => TlsError::in_file(cert, other),
        };

        let peers =
            WebPkiClientVerifier::builder_with_provider(authority.roots(), transport::provider());
        let peers = peers.allow_unauthenticated().build();
        let peers = peers.map_err(|error| TlsError::in_file(ca, error))?;
        if let Err(error) = peers.verify_client_cert(&chain[0], &chain[1..], UnixTime::now()) {
            warn!("peers that trust tls.ca will not take tls.cert from this broker: {error}");
        }
        let damaged = |path| TlsError::in_file(path, "the certificate is damaged");
        let expires = expiry::of_chain(&chain).ok_or_else(|| damaged(cert))?;
        let authorities = transport::certificates(&read(ca)?)?;
        let authority_expires =
            expiry::of_authority(&authorities, |one| signs(one, &chain, expires))
                .ok_or_else(|| damaged(ca))?;
        let acceptor = |callers: Arc<dyn ClientCertVerifier>| {
            let mut config = ServerConfig::builder_with_provider(transport::provider())
                .with_safe_default_protocol_versions()?
                .with_client_cert_verifier(callers)
                .with_single_cert(chain.clone(), key.clone_key())?;
            config.send_tls13_tickets = 0;
            Ok(TlsAcceptor::from(Arc::new(config)))
        };
        let tls = Self {
            native: acceptor(peers).map_err(unfit)?,
            http: acceptor(WebPkiClientVerifier::no_client_auth()).map_err(unfit)?,
            connector: Connector::with_certificate(&authority, chain, key).map_err(unfit)?,
            authority,
            expires,
            authority_expires,
        };
        let renew = "renew it with `eddy certificate` or `eddy deploy renew`";
        expiry::warn_if_near("tls.cert", tls.expires, renew);
        expiry::warn_if_near("the authority in tls.ca", tls.authority_expires, "replace it");
        Ok(Some(tls))
    }
}

/// Whether a chain leads to this authority. It is checked at the last moment of its validity, so
/// that the answer holds for an expired chain too.
fn signs(authority: &CertificateDer, chain: &[CertificateDer], expires: SystemTime) -> bool {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates([authority.clone()]);
    let at =
        UnixTime::since_unix_epoch(expires.duration_since(UNIX_EPOCH).unwrap_or(Duration::ZERO));
    let algorithms = transport::provider().signature_verification_algorithms.all;
    rustls::server::ParsedCertificate::try_from(&chain[0]).is_ok_and(|own| {
        rustls::client::verify_server_cert_signed_by_trust_anchor(
            &own,
            &roots,
            &chain[1..],
            at,
            algorithms,
        )
        .is_ok()
    })
}

/// Shakes hands with a caller, if the broker has TLS. The caller of this keeps the time.
pub(super) async fn answer(
    acceptor: Option<&TlsAcceptor>,
    stream: TcpStream,
) -> Result<Answered, Unanswered> {
    let failed = |error| Unanswered { reason: transport::explain(&error), plain: None };
    stream.set_nodelay(true).map_err(failed)?;
    let Some(acceptor) = acceptor else {
        return Ok(Answered { stream: Box::new(stream), is_certified: false });
    };
    // A TLS handshake starts so. No HTTP method does, nor a hello of any likely length.
    const OPENING: [u8; 2] = [0x16, 3];
    let mut first = [0; 2];
    let count = stream.peek(&mut first).await.map_err(failed)?;
    if !OPENING.starts_with(&first[..count]) {
        let reason = Close::new(CloseCode::NeedsTls, "this broker takes only TLS connections");
        return Err(Unanswered { reason, plain: Some(Box::new(stream)) });
    }
    // Boxed, so that connections without TLS do not carry the room for it.
    let stream = Box::pin(acceptor.accept(stream)).await.map_err(failed)?;
    let is_certified = stream.get_ref().1.peer_certificates().is_some();
    Ok(Answered { stream: Box::new(stream), is_certified })
}
