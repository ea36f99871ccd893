//! Whom a client or a broker trusts.

use std::path::Path;
use std::sync::Arc;

use tokio_rustls::rustls::client::{
    WebPkiServerVerifier, verify_server_cert_signed_by_trust_anchor,
};
use tokio_rustls::rustls::pki_types::{CertificateDer, CertificateRevocationListDer, UnixTime};
use tokio_rustls::rustls::server::danger::ClientCertVerifier;
use tokio_rustls::rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use tokio_rustls::rustls::{self, RootCertStore};

use super::{TlsError, pem, provider, read_file};

/// The certificate authority that signs the certificates of an overlay's brokers.
///
/// Its PEM text may hold certificate revocation lists too. A broker whose certificate is on one is
/// refused. Of several lists from one authority, the last counts.
///
/// ```no_run
/// let authority = eddy_protocol::transport::Authority::load("ca.pem")?;
/// # Ok::<(), eddy_protocol::transport::TlsError>(())
/// ```
#[derive(Clone, Debug)]
pub struct Authority {
    roots: Arc<RootCertStore>,
    /// The last that was read comes first, since rustls uses the first list from each issuer.
    lists: Arc<[CertificateRevocationListDer<'static>]>,
}

impl Authority {
    /// Reads one certificate or more from a PEM file.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, TlsError> {
        read_file(path.as_ref(), Self::from_pem)
    }

    /// Reads one certificate or more from PEM text.
    pub fn from_pem(pem: &[u8]) -> Result<Self, TlsError> {
        Self::of(pem::certificates(pem)?)?.with_lists(pem::sections(pem).unwrap_or_default())
    }

    /// Its certificates, for checking those that callers show.
    pub fn roots(&self) -> Arc<RootCertStore> {
        self.roots.clone()
    }

    fn with_lists(
        &self,
        lists: Vec<CertificateRevocationListDer<'static>>,
    ) -> Result<Self, TlsError> {
        let lists = lists.into_iter().rev().chain(self.lists.iter().cloned()).collect();
        let authority = Self { roots: self.roots(), lists };
        authority.server_verifier().map(|_| authority)
    }

    pub(super) fn server_verifier(&self) -> Result<Arc<WebPkiServerVerifier>, TlsError> {
        let builder = WebPkiServerVerifier::builder_with_provider(self.roots(), provider());
        let builder = builder.with_crls(self.lists.to_vec()).allow_unknown_revocation_status();
        builder.build().map_err(|error| {
            TlsError(format!(
                "the revocation list cannot be used ({error}); it must be a full list of version 2, \
                 which `openssl ca -gencrl` makes only if its settings have a crlnumber"
            ))
        })
    }
}

/// Plumbing between Eddy's own crates. It may change in any release.
#[doc(hidden)]
impl Authority {
    pub fn of(certificates: Vec<CertificateDer<'_>>) -> Result<Self, TlsError> {
        let mut roots = RootCertStore::empty();
        match roots.add_parsable_certificates(certificates) {
            (0, _) => Err(TlsError("the certificate is damaged".into())),
            _ => Ok(Self { roots: Arc::new(roots), lists: Arc::new([]) }),
        }
    }

    /// Adds the revocation lists in PEM text, which must have one.
    pub fn with_revocation_lists(&self, pem: &[u8]) -> Result<Self, TlsError> {
        self.with_lists(pem::revocation_lists(pem)?)
    }

    pub fn revocation_lists(&self) -> &[CertificateRevocationListDer<'static>] {
        &self.lists
    }

    /// Checks the certificates of callers. One that shows none is let in, as a client.
    pub fn peer_verifier(&self) -> Arc<dyn ClientCertVerifier> {
        let builder = WebPkiClientVerifier::builder_with_provider(self.roots(), provider());
        let builder = builder.with_crls(self.lists.to_vec()).allow_unknown_revocation_status();
        builder.allow_unauthenticated().build().expect("the lists were parsed on loading")
    }

    /// Checks that a broker with this chain, which is not empty, can both dial and answer.
    pub fn check_broker(
        &self,
        chain: &[CertificateDer<'_>],
        at: UnixTime,
    ) -> Result<(), rustls::Error> {
        self.peer_verifier().verify_client_cert(&chain[0], &chain[1..], at)?;
        let own = ParsedCertificate::try_from(&chain[0])?;
        let algorithms = provider().signature_verification_algorithms.all;
        verify_server_cert_signed_by_trust_anchor(&own, &self.roots, &chain[1..], at, algorithms)
    }
}

impl PartialEq for Authority {
    fn eq(&self, other: &Self) -> bool {
        self.roots.roots == other.roots.roots && self.lists == other.lists
    }
}
