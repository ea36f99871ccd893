//! What a certificate says.

use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use eddy_protocol::transport::{self, Authority, TlsError};
use rustls_pki_types::{CertificateDer, UnixTime};
use x509_parser::prelude::{ASN1Time, FromDer, X509Certificate};

use super::to_pem;
use crate::error::DeployError;

/// A certificate that can be parsed.
#[derive(Clone, Debug)]
pub(crate) struct Certificate {
    pub der: CertificateDer<'static>,
    pub starts: SystemTime,
    pub expires: SystemTime,
}

impl Certificate {
    /// The certificates in a PEM file. There is at least one.
    pub fn read_all(path: &Path) -> Result<Vec<Self>, DeployError> {
        let parse = |pem: &[u8]| transport::certificates(pem)?.into_iter().map(Self::new).collect();
        Ok(transport::read_file(path, parse)?)
    }

    /// The first of them, which in a chain is the broker's own.
    pub fn read(path: &Path) -> Result<Self, DeployError> {
        Ok(Self::read_all(path)?.swap_remove(0))
    }

    pub fn new(der: CertificateDer<'static>) -> Result<Self, TlsError> {
        let validity = X509Certificate::from_der(&der).map(|(_, own)| own.validity().clone());
        let validity = validity.map_err(|_| TlsError("the certificate is damaged".into()))?;
        Ok(Self { der, starts: time_of(validity.not_before), expires: time_of(validity.not_after) })
    }

    pub fn fields(&self) -> X509Certificate<'_> {
        X509Certificate::from_der(&self.der).expect("it was parsed before").1
    }

    pub fn pem(&self) -> String {
        to_pem("CERTIFICATE", &self.der)
    }

    pub fn lifetime(&self) -> Duration {
        self.expires.duration_since(self.starts).unwrap_or_default()
    }

    /// Whether it names this certificate's subject as its issuer.
    pub fn is_from(&self, issuer: &Self) -> bool {
        self.fields().issuer().as_raw() == issuer.fields().subject().as_raw()
    }

    /// Checks that peers that trust `authority` take a broker with this chain, or says why not.
    pub fn check_chain(chain: &[Self], authority: &Authority) -> Result<(), String> {
        let chain = Vec::from_iter(chain.iter().map(|one| one.der.clone()));
        let checked = authority.check_broker(&chain, UnixTime::now());
        checked.map_err(|error| transport::describe("the certificate", &error))
    }
}

pub(super) fn time_of(time: ASN1Time) -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(time.timestamp().try_into().unwrap_or(0))
}
