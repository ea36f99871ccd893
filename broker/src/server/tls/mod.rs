//! A broker's certificate, and the answering end of TLS.

mod expiry;
mod revocation;

use std::sync::Arc;
use std::time::SystemTime;

use eddy_protocol::frame::{Close, CloseCode};
use eddy_protocol::transport::{self, Authority, Connector, Stream, TlsError, read_file};
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::pki_types::UnixTime;
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::server::danger::ClientCertVerifier;
use tokio_rustls::rustls::{self, ServerConfig};
use tracing::warn;

use crate::settings::TlsSettings;

pub(super) struct Tls {
    /// Whom it trusts: the authorities, less the certificates that they have revoked.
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
        let TlsSettings { cert: Some(cert), key: Some(key_file), ca: Some(ca), crl } = settings
        else {
            return Ok(None);
        };
        let mut authority = Authority::load(ca)?;
        if let Some(crl) = crl {
            authority = read_file(crl, |pem| authority.with_revocation_lists(pem))?;
        }
        let authorities = read_file(ca, transport::certificates)?;
        let chain = read_file(cert, transport::certificates)?;
        let key = read_file(key_file, transport::private_key)?;
        let unfit = |error| match error {
            rustls::Error::InconsistentKeys(_) => TlsError::in_file(
                key_file,
                format_args!(
                    "this is not the key of {}, whose first certificate must be the broker's own",
                    cert.display()
                ),
            ),
            rustls::Error::General(_) => TlsError::in_file(
                key_file,
                "the key is damaged, or is not RSA of 2048 bits or more, P-256, P-384, P-521 or Ed25519",
            ),
            other => TlsError::in_file(cert, transport::describe("the certificate", &other)),
        };
        let acceptor = |callers: Arc<dyn ClientCertVerifier>| {
            let mut config = ServerConfig::builder_with_provider(transport::provider())
                .with_safe_default_protocol_versions()?
                .with_client_cert_verifier(callers)
                .with_single_cert(chain.clone(), key.clone_key())?;
            config.send_tls13_tickets = 0;
            Ok(TlsAcceptor::from(Arc::new(config)))
        };
        let native = acceptor(authority.peer_verifier()).map_err(unfit)?;
        let http = acceptor(WebPkiClientVerifier::no_client_auth()).map_err(unfit)?;

        match authority.check_broker(&chain, UnixTime::now()) {
            Ok(()) => {}
            // Such a list would shut out every peer, so a reload must not take it on.
            Err(error @ rustls::Error::InvalidCertRevocationList(_)) => {
                let file = crl.as_ref().unwrap_or(ca);
                return Err(TlsError::in_file(file, transport::describe("tls.cert", &error)));
            }
            Err(error) => warn!(
                "peers that trust tls.ca will not take tls.cert from this broker: {}",
                transport::describe("it", &error)
            ),
        }
        revocation::warn_of_unused_lists(&authority, authorities.iter().chain(&chain[1..]));
        let damaged = |path| TlsError::in_file(path, "the certificate is damaged");
        let expires = expiry::of_chain(&chain).ok_or_else(|| damaged(cert))?;
        let authority_expires =
            expiry::of_authority(&authorities, &chain, expires).ok_or_else(|| damaged(ca))?;
        let tls = Self {
            native,
            http,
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
