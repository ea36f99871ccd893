//! An overlay's own certificate authority.

use std::path::Path;
use std::time::{Duration, SystemTime};

use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose,
};

use crate::error::DeployError;
use crate::hosts::is_host;
use crate::secrets::write_secret;

const DAY: Duration = Duration::from_secs(24 * 60 * 60);

/// Ten years. An overlay that stops on a forgotten expiry date is a likelier harm than an old key.
const LIFETIME: Duration = DAY.saturating_mul(3653);

/// Every certificate is good for these too, so that a broker can be reached through a tunnel.
const LOOPBACK: [&str; 3] = ["localhost", "127.0.0.1", "::1"];

/// A certificate authority with its key, which issues brokers' certificates.
#[derive(Debug)]
pub struct Signer {
    issuer: Issuer<'static, KeyPair>,
    is_new: bool,
}

impl Signer {
    /// The authority in a folder's `ca.pem` and `ca.key`, which are made if neither is there.
    pub fn open(folder: &Path) -> Result<Self, DeployError> {
        let (certificate, key_file) = (folder.join("ca.pem"), folder.join("ca.key"));
        let mut params = valid_from_yesterday(CertificateParams::default(), "Eddy overlay");
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];

        let is_new = !certificate.exists() && !key_file.exists();
        let key = if is_new {
            let key = KeyPair::generate()?;
            write_secret(&key_file, &key.serialize_pem())?;
            key
        } else {
            let text = std::fs::read_to_string(&key_file);
            let text = text.map_err(|error| {
                let need = "certificates can be made only with the key of the ca.pem beside it";
                DeployError::in_file(&key_file, format_args!("{error}; {need}"))
            })?;
            KeyPair::from_pem(&text)
                .map_err(|_| DeployError::in_file(&key_file, "this is no key"))?
        };
        if !certificate.exists() {
            write_secret(&certificate, &params.self_signed(&key)?.pem())?;
        }
        Ok(Self { issuer: Issuer::new(params, key), is_new })
    }

    /// Whether [`open`](Self::open) had to make it.
    pub fn is_new(&self) -> bool {
        self.is_new
    }

    /// Writes a new key, and a certificate for a broker that is reached by these names or addresses.
    pub fn issue(
        &self,
        hosts: &[String],
        certificate: &Path,
        key_file: &Path,
    ) -> Result<(), DeployError> {
        let others = LOOPBACK.into_iter().filter(|name| hosts.iter().all(|host| host != name));
        let names = Vec::from_iter(hosts.iter().cloned().chain(others.map(String::from)));
        if let Some(bad) = hosts.iter().find(|host| !is_host(host)) {
            return Err(DeployError(format!("{bad:?} is not a host's name or address")));
        }
        let mut params = valid_from_yesterday(CertificateParams::new(names)?, "Eddy broker");
        params.extended_key_usages =
            vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        params.use_authority_key_identifier_extension = true;
        let key = KeyPair::generate()?;
        write_secret(key_file, &key.serialize_pem())?;
        write_secret(certificate, &params.signed_by(&key, &self.issuer)?.pem())
    }
}

/// Validity starts a day ago, since another machine's clock may be behind.
fn valid_from_yesterday(mut params: CertificateParams, name: &str) -> CertificateParams {
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    params.not_before = (SystemTime::now() - DAY).into();
    params.not_after = (SystemTime::now() + LIFETIME).into();
    params
}

impl From<rcgen::Error> for DeployError {
    fn from(error: rcgen::Error) -> Self {
        Self(format!("cannot make a certificate: {error}"))
    }
}
